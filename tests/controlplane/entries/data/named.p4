// One of everything that has a name. After a change: python -m tests.controlplane.entries.program
#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t { bit<64> first; bit<8> ttl; bit<8> protocol; bit<16> sum; bit<32> src; bit<32> dst; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; }
struct metadata_t { bit<128> wide; bit<2> colour; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    value_set<bit<16>>(2) also_ipv4;
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; also_ipv4: ipv4; default: accept; }
    }
    state ipv4 { packet.extract(hdr.ipv4); transition accept; }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    counter(4, CounterType.packets_and_bytes) seen;
    direct_counter(CounterType.packets_and_bytes) hits;
    meter(4, MeterType.packets) limit;
    direct_meter<bit<2>>(MeterType.bytes) policer;
    register<bit<8>>(4) last_ttl;
    register<int<12>>(2) balance;

    action drop() { mark_to_drop(standard); }
    action forward(bit<9> port) { standard.egress_spec = port; }
    action flood(bit<16> group) { standard.mcast_grp = group; }
    action police() { policer.read(meta.colour); }

    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { forward; flood; @defaultonly drop; }
        default_action = drop();
        counters = hits;
        size = 4;
    }
    table acl {
        key = { hdr.ipv4.src: ternary; hdr.ipv4.dst: range; hdr.ipv4.protocol: optional; }
        actions = { drop; NoAction; }
        const default_action = NoAction();
        support_timeout = true;
    }
    table wide {
        key = { meta.wide: lpm; hdr.ethernet.dst: exact; }
        actions = { police; }
        meters = policer;
    }
    table spread {
        key = { hdr.ipv4.dst: exact; hdr.ipv4.ttl: selector; }
        actions = { forward; drop; }
        @name("picker") implementation = action_selector(HashAlgorithm.identity, 16, 8);
    }
    table shared {
        key = { hdr.ipv4.dst: exact; }
        actions = { forward; }
        @name("hops") implementation = action_profile(16);
    }
    table fixed {
        key = { hdr.ipv4.ttl: exact; }
        actions = { drop; }
        const entries = { 0: drop(); }
    }

    apply {
        seen.count((bit<32>) standard.ingress_port);
        limit.execute_meter(0, meta.colour);
        last_ttl.write((bit<32>) standard.ingress_port, hdr.ipv4.ttl);
        balance.write(0, -5);
        routes.apply();
        wide.apply();
        spread.apply();
        shared.apply();
        fixed.apply();
        acl.apply();
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {}
}
control Sum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Sum(), In(), Out(), Sum(), Deparse()) main;
