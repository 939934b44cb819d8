// Routes by a table, and drops by what it has met: every seventh frame at a router, those that a
// meter marks, and some by lot. Egress adds up how long frames have waited.
#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t { bit<128> others; bit<32> dst; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; }
struct metadata_t { bit<8> chance; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start { packet.extract(hdr.ethernet); packet.extract(hdr.ipv4); transition accept; }
}

control Gate(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<8>>(1) seen;
    meter(1, MeterType.packets) limit;

    action forward(bit<9> port, bit<8> chance) { std.egress_spec = port; meta.chance = chance; }
    action drop() { mark_to_drop(std); }
    table routes {
        key = { hdr.ipv4.dst: exact; }
        actions = { forward; drop; }
        default_action = drop();
    }
    apply {
        bit<8> count;
        bit<8> lot;
        bit<2> colour;
        routes.apply();
        seen.read(count, 0);
        seen.write(0, count == 6 ? 8w0 : count + 1);
        limit.execute_meter(0, colour);
        random(lot, 0, 99);
        if (count == 6 || colour != 0 || lot < meta.chance) { drop(); }
    }
}

control Waits(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<32>>(2) waited;
    apply {
        bit<32> total;
        waited.read(total, (bit<32>)std.egress_port);
        waited.write((bit<32>)std.egress_port, total + std.deq_timedelta);
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), Gate(), Waits(), NoChecksum(), Deparse()) main;
