// One of each thing that P4Runtime can write. A packet-out names a stage, and comes back as a
// packet-in with what that stage made of it, so a switch needs no port but the CPU's.
#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 510;

@controller_header("packet_out")
header packet_out_t {
    bit<5> stage;
    bit<11> tag;
}

@controller_header("packet_in")
header packet_in_t {
    bit<11> tag;
    bit<16> instance;
    bit<133> result;
}

header data_t {
    bit<8> a;
    bit<8> b;
    bit<16> c;
    bit<128> wide;
}

struct headers_t {
    packet_out_t packet_out;
    packet_in_t packet_in;
    data_t data;
}

struct metadata_t {
    bit<128> result;
    bit<2> colour;
}

struct pair_t {
    @id(1) bit<8> a;
    @id(2) bit<16> c;
}

struct seen_t {
    bit<8> a;
    bit<128> wide;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    value_set<pair_t>(2) pairs;

    state start {
        packet.extract(hdr.packet_out);
        packet.extract(hdr.data);
        transition select(hdr.data.a, hdr.data.c) {
            pairs: listed;
            default: accept;
        }
    }

    state listed {
        meta.result = 1;
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets_and_bytes) fixed_hits;
    direct_counter(CounterType.packets_and_bytes) watched_hits;
    direct_meter<bit<2>>(MeterType.packets) watched_rate;
    counter(4, CounterType.packets_and_bytes) hits;
    meter(4, MeterType.packets) rates;
    register<bit<128>>(4) cells;
    register<int<12>>(2) signed_cells;
    action_profile(3) plain;
    @max_group_size(8) action_selector(HashAlgorithm.crc16, 32, 16) hashed;

    action answer(bit<128> value) { meta.result = value; }
    action add(@id(9) bit<8> x, @id(4) bit<64> y) { meta.result = (bit<128>) x + (bit<128>) y; }
    action only_entry() { meta.result = 2; }
    action only_default() { meta.result = 3; }
    action police() {
        watched_rate.read(meta.colour);
        meta.result = 10 + (bit<128>) meta.colour;
    }

    table prefixes {
        key = { hdr.data.wide: lpm @name("wide"); }
        actions = { answer; add; @tableonly only_entry; @defaultonly only_default; }
        default_action = answer(7);
        size = 3;
    }

    table mixed {
        key = {
            hdr.data.wide: ternary @name("wide");
            hdr.data.c: range @name("c");
            hdr.data.a: optional @name("a");
        }
        actions = { answer; }
    }

    table fixed {
        key = { hdr.data.a: ternary @name("a"); }
        actions = { answer; }
        const entries = {
            0x11: answer(1);
            0x10 &&& 0xf0: answer(2);
        }
        const default_action = answer(9);
        counters = fixed_hits;
    }

    table narrow {
        key = { hdr.data.c[11:0]: lpm @name("c"); }
        actions = { answer; }
    }

    table odd_range {
        key = { hdr.data.wide[64:0]: range @name("wide"); }
        actions = { answer; }
    }

    table keyless {
        actions = { answer; }
    }

    table watched {
        key = { hdr.data.a: exact @name("a"); }
        actions = { police; }
        counters = watched_hits;
        meters = watched_rate;
        support_timeout = true;
    }

    table shared {
        key = { hdr.data.a: exact @name("a"); }
        actions = { answer; }
        implementation = plain;
    }

    table spread {
        key = {
            hdr.data.a: exact @name("a");
            hdr.data.c: selector;
        }
        actions = { answer; }
        implementation = hashed;
    }

    apply {
        bit<32> index = (bit<32>) hdr.data.a & 3;
        std.egress_spec = CPU_PORT;
        switch (hdr.packet_out.stage) {
            1: { prefixes.apply(); }
            2: { mixed.apply(); }
            3: { fixed.apply(); }
            4: { keyless.apply(); }
            5: { watched.apply(); }
            6: { shared.apply(); }
            7: { spread.apply(); }
            8: {
                hits.count(index);
                rates.execute_meter(index, meta.colour);
                meta.result = (bit<128>) meta.colour;
            }
            9: {
                cells.read(meta.result, index);
                cells.write(index, hdr.data.wide);
                signed_cells.write(0, (int<12>) (bit<12>) hdr.data.c);
            }
            10: { std.mcast_grp = hdr.data.c; }
            11: {
                clone(CloneType.I2E, (bit<32>) hdr.data.c);
                mark_to_drop(std);
            }
            12: { digest<seen_t>(1, {hdr.data.a, hdr.data.wide}); }
            13: { narrow.apply(); }
            14: { odd_range.apply(); }
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.packet_in.setValid();
        hdr.packet_in.tag = hdr.packet_out.tag;
        hdr.packet_in.instance = std.egress_rid;
        hdr.packet_in.result = (bit<133>) meta.result;
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.data);
    }
}

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), Deparse()) main;
