// A bridge that floods what it has no entry for, and does a trick for each of three EtherTypes.
#include <core.p4>
#include <v1model.p4>

const bit<16> LOG = 0x88b5;
const bit<16> ASSERT = 0x88b6;
const bit<16> SHOW_QUEUE = 0x88b7;
const bit<16> ALL_PORTS = 1;

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header queue_t { bit<32> enq_qdepth; bit<32> deq_timedelta; }
struct headers_t { ethernet_t ethernet; queue_t queue; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { SHOW_QUEUE: queue; default: accept; }
    }
    state queue { packet.extract(hdr.queue); transition accept; }
}

control Switching(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action flood() { std.mcast_grp = ALL_PORTS; }
    action forward(bit<9> port) { std.egress_spec = port; }
    action readdress(bit<9> port, bit<48> dst) { std.egress_spec = port; hdr.ethernet.dst = dst; }
    action drop() { mark_to_drop(std); }
    table stations {
        key = { hdr.ethernet.dst: exact @name("dst"); }
        actions = { flood; forward; readdress; drop; }
        default_action = flood();
    }
    apply {
        if (hdr.ethernet.type == LOG) { log_msg("a frame on port {}", {std.ingress_port}); }
        assert(hdr.ethernet.type != ASSERT);
        stations.apply();
    }
}

control Leaving(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == std.ingress_port) { mark_to_drop(std); }
        if (hdr.queue.isValid()) {
            hdr.queue.enq_qdepth = hdr.queue.enq_qdepth + (bit<32>)std.enq_qdepth;
            hdr.queue.deq_timedelta = hdr.queue.deq_timedelta + std.deq_timedelta;
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), Switching(), Leaving(), NoChecksum(), Deparse()) main;
