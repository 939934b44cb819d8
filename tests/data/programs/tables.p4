// Every kind of key and table. Each action adds a note to the packet, so it shows what matched.
#include <v1model.p4>

header keys_t {
    bit<1> has_extra;
    bit<6> small;
    bit<257> huge;
    bit<128> address;
    bit<65> wide;
    int<7> signed_key;
    bit<64> word;
    bit<16> port;
}
header extra_t { bit<12> id; bit<68> wide; }
header note_t { bit<7> kind; bit<65> value; }

struct headers_t { note_t[20] notes; keys_t keys; extra_t extra; }
struct metadata_t { bit<2> color; }

#include "common.p4"

PARSER {
    state start {
        packet.extract(hdr.keys);
        transition select(hdr.keys.has_extra) { 1: extra; default: accept; }
    }
    state extra { packet.extract(hdr.extra); transition accept; }
}

#define NOTE(k, v) \
    hdr.notes.push_front(1); hdr.notes[0].setValid(); hdr.notes[0].kind = k; hdr.notes[0].value = v

#define COUNTED(name, unit, keys) \
    direct_counter(CounterType.unit) name##_hits; \
    table name { key = keys actions = { note; fold; NoAction; } counters = name##_hits; }

CONTROL(In) {
    action note(bit<65> value) { NOTE(1, value); }
    action fold(bit<257> huge, bit<3> tiny) { NOTE(2, huge[256:192] ^ huge[64:0] ^ (bit<65>)tiny); }
    action shift(int<9> by) { NOTE(8, (bit<65>)((int<65>)by + (int<65>)hdr.keys.signed_key)); }
    action forward(bit<9> port) { std.egress_spec = port; }
    action stop() { NOTE(3, 0); exit; }

    COUNTED(by_exact, packets_and_bytes, { hdr.keys.huge: exact; hdr.keys.signed_key: exact; })
    COUNTED(by_prefix, packets, { hdr.keys.has_extra: exact; hdr.keys.address: lpm; })
    COUNTED(by_odd_prefix, bytes, { hdr.keys.wide: lpm; })
    COUNTED(by_ternary, packets_and_bytes, { hdr.keys.huge: ternary; hdr.keys.word: ternary; })
    COUNTED(by_range, packets_and_bytes, { hdr.keys.wide: range; hdr.keys.word: range; })
    COUNTED(by_optional, packets, { hdr.keys.address: optional; hdr.keys.small: optional; })
    COUNTED(by_all, packets_and_bytes, {
        hdr.keys.port: range;
        hdr.keys.address: lpm;
        std.ingress_port: exact;
        hdr.keys.huge[130:60]: ternary @name("slice");
        hdr.keys.small & 0x15: ternary @name("masked");
    })
    COUNTED(by_invalid, packets_and_bytes, { hdr.extra.id: exact; hdr.extra.wide: ternary; })
    COUNTED(by_validity, packets_and_bytes, {
        hdr.extra.isValid(): exact @name("valid");
        hdr.extra.id: lpm;
    })

    table fixed_ternary {
        key = { hdr.keys.small: ternary; hdr.keys.port: range; }
        actions = { note; stop; }
        const entries = {  // the first that matches wins
            (0x01 &&& 0x03, 0 .. 255): note(1);
            (0x3f, _): stop();
            (0x01 &&& 0x01, _): note(0x10000000000000002);
            (_, 256 .. 32767): note(3);
        }
        const default_action = note(4);
    }
    direct_counter(CounterType.packets_and_bytes) fixed_hits;
    table fixed_prefix {
        key = { hdr.keys.port: lpm; }
        actions = { note; }
        const entries = {  // the longest wins
            0x8000 &&& 0x8000: note(5);
            0xfffe &&& 0xfffe: note(6);
            0: note(7);
        }
        default_action = note(8);
        counters = fixed_hits;
    }
    table keyless { actions = { note; fold; } default_action = note(9); }
    table by_action {
        key = { hdr.keys.small: exact; }
        actions = { forward; note; fold; shift; NoAction; }
        default_action = forward(2);
    }

    direct_meter<bit<2>>(MeterType.bytes) limit;
    action police() { limit.read(meta.color); }
    table metered {
        key = { std.ingress_port: exact; }
        actions = { police; NoAction; }
        meters = limit;
    }

    action_profile(16) profile;
    table by_member {
        key = { hdr.keys.small: exact; }
        actions = { note; fold; }
        implementation = profile;
    }

    action_selector(HashAlgorithm.crc16, 64, 14) spread;
    table by_group {
        key = { std.ingress_port: exact; hdr.keys.wide: selector; hdr.keys.port: selector; }
        actions = { note; fold; }
        implementation = spread;
    }
    action_selector(HashAlgorithm.crc32, 64, 4) one_shot;
    table by_action_set {
        key = { std.ingress_port: exact; hdr.extra.id: selector; hdr.keys.word: selector; }
        actions = { note; fold; }
        implementation = one_shot;
    }

    apply {
        if (!hdr.keys.isValid()) { return; }
        if (by_exact.apply().hit) { NOTE(4, 0); }
        if (by_prefix.apply().miss) { NOTE(5, 0); }
        by_odd_prefix.apply();
        by_ternary.apply();
        by_range.apply();
        by_optional.apply();
        by_all.apply();
        if (hdr.keys.port == 1) { hdr.extra.setInvalid(); }  // its fields now match as zero
        by_invalid.apply();
        by_validity.apply();
        fixed_ternary.apply();
        fixed_prefix.apply();
        keyless.apply();
        switch (by_action.apply().action_run) {
            forward: { NOTE(6, 0); }
            note:
            fold: { std.egress_spec = 3; }
            default: { std.egress_spec = 4; }
        }
        metered.apply();
        NOTE(7, (bit<65>)meta.color);
        by_member.apply();
        by_group.apply();
        by_action_set.apply();
    }
}

V1Switch(Parse(), NoChecksum(), In(), NoEgress(), NoChecksum(), EmitAll()) main;
