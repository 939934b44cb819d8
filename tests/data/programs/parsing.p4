// Stacks, unions, varbit and parser errors. A packet's first byte says how to parse it, and its
// second how to edit it. It leaves with a report in front.
#include <v1model.p4>

error { Unlucky }

header report_t { bit<8> fault; bit<8> equal; bit<32> seen; bit<32> length; }
header order_t { bit<8> parse; bit<8> edit; bit<8> n; }
header tag_t { bit<1> bottom; bit<3> kind; bit<12> value; }
header options_t { bit<3> kind; bit<13> value; varbit<160> data; }
header short_t { bit<8> kind; }
header long_t { bit<8> kind; bit<65> value; int<7> rest; }
header_union either_t { short_t short; long_t long; }

struct headers_t {
    report_t report;
    order_t order;
    tag_t[4] tags;
    tag_t[4] spare_tags;
    options_t options;
    options_t spare_options;
    options_t[2] records;
    either_t either;
    either_t spare_either;
    either_t[3] eithers;
}
struct metadata_t { bit<32> seen; bit<8> left; }

#include "common.p4"

PARSER {
    state start {
        packet.extract(hdr.order);
        meta.left = hdr.order.n;
        transition select(hdr.order.parse) {  // no default, which for p4c and BMv2 is no error
            0: tag;
            1: options;
            2: record;
            3: either;
            4: eithers;
            5: skip;
            6: skip_zeros;
            7: check;
            8: peek;
            0x10 &&& 0xf1: accept;
            0x20 .. 0x26: accept;
        }
    }
    state tag {
        packet.extract(hdr.tags.next);
        meta.seen = (meta.seen << 4) + (bit<32>)hdr.tags.last.value + hdr.tags.lastIndex;
        transition select(hdr.tags.last.bottom, hdr.tags.last.kind) {
            (0, _): tag;
            (1, 7): options;
            default: accept;
        }
    }
    state options {
        packet.extract(hdr.options, (bit<32>)hdr.order.n);
        packet.extract(hdr.spare_options, (bit<32>)hdr.options.kind * 8);
        transition accept;
    }
    state record {
        packet.extract(hdr.records.next, (bit<32>)packet.lookahead<bit<3>>() * 8);
        meta.left = meta.left - 1;
        transition select(meta.left) { 0: accept; default: record; }
    }
    state either {
        transition select(packet.lookahead<bit<1>>()) { 0: short; 1: long; }
    }
    state short { packet.extract(hdr.either.short); transition accept; }
    state long { packet.extract(hdr.either.long); transition accept; }
    state eithers {
        transition select(packet.lookahead<bit<2>>()) {
            0: accept;
            1: next_short;
            default: next_long;
        }
    }
    state next_short { packet.extract(hdr.eithers.next.short); transition eithers; }
    state next_long { packet.extract(hdr.eithers.next.long); transition eithers; }
    state skip {
        packet.advance((bit<32>)hdr.order.n);
        transition tag;
    }
    state skip_zeros {  // a loop that only the end of the packet bounds
        transition select(packet.lookahead<bit<8>>()) { 0: skip_zero; default: accept; }
    }
    state skip_zero {
        packet.advance(8);
        meta.seen = meta.seen + 1;
        transition skip_zeros;
    }
    state check {
        meta.seen = 1;
        verify(hdr.order.n != 13, error.Unlucky);
        meta.seen = 2;
        verify(hdr.order.n != 8, error.NoMatch);
        verify(hdr.order.n < 128, error.ParserTimeout);
        transition tag;
    }
    state peek {
        long_t ahead = packet.lookahead<long_t>();
        meta.seen = ahead.value[64:33];
        transition select(ahead.value, ahead.kind[2:0]) {
            (0x10000000000000000 &&& 0x10000000000000001, _): long;
            (_, 1 .. 3): short;
            default: accept;
        }
    }
}

CONTROL(In) {
    apply {
        std.egress_spec = 1;
        hdr.report.setValid();
        hdr.report = {0, 0, meta.seen, 0};
        if (std.parser_error == error.PacketTooShort) { hdr.report.fault = 1; }
        else if (std.parser_error == error.NoMatch) { hdr.report.fault = 2; }
        else if (std.parser_error == error.StackOutOfBounds) { hdr.report.fault = 3; }
        else if (std.parser_error == error.HeaderTooShort) { hdr.report.fault = 4; }
        else if (std.parser_error == error.ParserTimeout) { hdr.report.fault = 5; }
        else if (std.parser_error == error.ParserInvalidArgument) { hdr.report.fault = 6; }
        else if (std.parser_error == error.Unlucky) { hdr.report.fault = 7; }
        if (!hdr.order.isValid()) { return; }

        bit<8> at = hdr.order.n & 3;
        switch (hdr.order.edit) {
            1: { hdr.tags.push_front(1); hdr.tags[0].setValid(); hdr.tags[0] = {0, 1, 0xabc}; }
            2: { hdr.tags.push_front(3); }
            3: { hdr.tags.pop_front(1); }
            4: { hdr.tags.pop_front(2); hdr.tags[3] = hdr.tags[0]; }
            5: { hdr.spare_tags = hdr.tags; hdr.tags.pop_front(4); hdr.spare_tags[1].setInvalid(); }
            6: {
                if (hdr.tags[3].isValid()) {
                    hdr.tags[at].value = hdr.tags[3 - at].value + 1;
                }
            }
            7: { hdr.spare_options = hdr.options; }
            8: { hdr.options.setInvalid(); hdr.records.pop_front(1); }
            9: {
                if (hdr.spare_options.isValid()) { hdr.options.data = hdr.spare_options.data; }
            }
            10: { hdr.either.short.setValid(); hdr.either.short.kind = 0x55; }
            11: { hdr.spare_either = hdr.either; hdr.either.long.setInvalid(); }
            12: { hdr.eithers[1].long.setValid(); hdr.eithers[1].long = {1, 2, -3}; }
            13: { hdr.eithers[2] = hdr.eithers[0]; hdr.records.push_front(1); }
        }
        hdr.report.equal = (bit<8>)((bit<1>)(hdr.tags[0] == hdr.tags[1])
            ++ (bit<1>)(hdr.options == hdr.spare_options)
            ++ (bit<1>)hdr.either.isValid()
            ++ (bit<1>)hdr.spare_either.isValid()
            ++ (bit<1>)hdr.eithers[1].long.isValid());
    }
}

CONTROL(Out) {
    apply { hdr.report.length = std.packet_length; }
}

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), EmitAll()) main;
