// Sends to port 2, and from there to port 1. An IP packet's DSCP is its priority, and egress logs
// when it came. A frame of the type SHOW says what to do with it, and egress fills in what it sees.
#include <core.p4>
#include <v1model.p4>

const bit<16> IPV4 = 0x0800;
const bit<16> SHOW = 0x88b7;
const bit<9> CPU_PORT = 510;
const bit<32> SESSION = 1;
const bit<32> SHORT = 50;
enum bit<8> order_t {
    PASS = 0, CLONE_IN = 1, CLONE_OUT = 2, RESUBMIT = 3, RECIRCULATE = 4, CUT = 5, CUT_TO_CPU = 6
}

@controller_header("packet_out") header packet_out_t { bit<24> unused; }
header ethernet_t { bit<96> addresses; bit<16> type; }
header ip_t { bit<11> before; bit<3> priority; bit<2> ecn; }
header show_t {
    order_t order;
    bit<8> priority;
    bit<32> packet_length;
    bit<32> ingress_us;
    bit<32> enqueued_us;
    bit<32> egress_us;
    bit<32> waited_us;
    bit<32> enq_qdepth;
}
struct headers_t { packet_out_t packet_out; ethernet_t ethernet; ip_t ip; show_t show; }
struct metadata_t { @field_list(1) bit<8> unused; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start { transition select(std.ingress_port) { CPU_PORT: from_cpu; default: ethernet; } }
    state from_cpu { packet.extract(hdr.packet_out); transition ethernet; }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { IPV4: ip; SHOW: show; default: accept; }
    }
    state ip { packet.extract(hdr.ip); transition accept; }
    state show { packet.extract(hdr.show); transition accept; }
}

control Choose(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(1, MeterType.packets) limit;

    apply {
        std.egress_spec = std.ingress_port == 2 ? 9w1 : 9w2;
        if (hdr.ip.isValid()) {
            bit<2> colour;
            limit.execute_meter(0, colour);
            std.priority = hdr.ip.priority;
            if (colour == 2) { mark_to_drop(std); }
        }
        if (hdr.show.isValid()) {
            std.priority = (bit<3>) hdr.show.priority;
            if (std.instance_type == 0) {
                if (hdr.show.order == order_t.CLONE_IN) { clone(CloneType.I2E, SESSION); }
                if (hdr.show.order == order_t.RESUBMIT) { resubmit_preserving_field_list(1); }
                if (hdr.show.order == order_t.CUT_TO_CPU) { std.egress_spec = CPU_PORT; }
                if (hdr.show.order == order_t.CUT || std.egress_spec == CPU_PORT) { truncate(SHORT); }
            }
        }
    }
}

control Show(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ip.isValid()) { log_msg("at {}", {std.ingress_global_timestamp}); }
        if (hdr.show.isValid()) {
            hdr.show.packet_length = std.packet_length;
            hdr.show.ingress_us = (bit<32>) std.ingress_global_timestamp;
            hdr.show.enqueued_us = std.enq_timestamp;
            hdr.show.egress_us = (bit<32>) std.egress_global_timestamp;
            hdr.show.waited_us = std.deq_timedelta;
            hdr.show.enq_qdepth = (bit<32>) std.enq_qdepth;
            if (std.instance_type == 0) {
                if (hdr.show.order == order_t.CLONE_OUT) { clone(CloneType.E2E, SESSION); }
                if (hdr.show.order == order_t.RECIRCULATE) {
                    hdr.show.order = order_t.PASS;
                    recirculate_preserving_field_list(1);
                }
            }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.ethernet); packet.emit(hdr.ip); packet.emit(hdr.show); }
}

V1Switch(Parse(), NoChecksum(), Choose(), Show(), NoChecksum(), Deparse()) main;
