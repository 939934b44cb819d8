// What BMv2 gives no repeatable answer to: value sets, random, timestamps, log_msg and assertions.
#include <v1model.p4>

header input_t { bit<8> order; bit<4> high; bit<12> low; bit<64> least; bit<64> most; }
header output_t { bit<8> in_set; bit<64> drawn; bit<48> ingress_us; bit<48> egress_us; }

struct headers_t { output_t output; input_t input; }
struct metadata_t { bit<8> in_set; }
struct pair_t { bit<4> high; bit<12> low; }

#include "common.p4"

PARSER {
    value_set<pair_t>(4) pairs;
    value_set<bit<64>>(2) words;

    state start {
        packet.extract(hdr.input);
        transition select(hdr.input.high, hdr.input.low) {
            (15, 0xfff): accept;  // comes first, even if it is in the set too
            pairs: pair;
            default: try_word;
        }
    }
    state try_word {
        transition select(hdr.input.most) { words: word; default: accept; }
    }
    state pair { meta.in_set = 1; transition accept; }
    state word { meta.in_set = 2; transition accept; }
}

CONTROL(In) {
    apply {
        std.egress_spec = 1;
        hdr.output.setValid();
        hdr.output = {meta.in_set, 0, std.ingress_global_timestamp, 0};
        random(hdr.output.drawn, hdr.input.least, hdr.input.most);
        if (hdr.input.order == 1) {
            log_msg("low is {} and most is {}", {hdr.input.low, hdr.input.most});
        }
        if (hdr.input.order == 2) { log_msg("plain text"); }
        if (hdr.input.order == 3) { assert(hdr.input.low != 0); }
        if (hdr.input.order == 4) { assume(hdr.input.low != 0); }
    }
}

CONTROL(Out) {
    apply { hdr.output.egress_us = std.egress_global_timestamp; }
}

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), EmitAll()) main;
