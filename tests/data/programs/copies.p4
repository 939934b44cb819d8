// Multicast, clones, resubmit, recirculate, truncate and exit, in whatever mixture a packet orders.
// Each pass through ingress or egress adds a stamp with the metadata that it saw.
#include <v1model.p4>

header order_t {
    bit<1> clone_in; bit<1> resubmit; bit<1> drop_in; bit<1> exit_in;
    bit<1> truncate_in; bit<1> shrink; bit<1> grow; bit<1> keep;
    bit<1> clone_out; bit<1> recirculate; bit<1> drop_out; bit<1> exit_out;
    bit<1> truncate_out; bit<3> priority;
    bit<7> group; bit<9> port;
    bit<8> session;
    bit<8> length;
}
header filler_t { bit<24> value; }
header stamp_t {
    bit<4> in_egress; bit<4> instance_type;
    bit<9> ingress_port; bit<9> egress_port; bit<9> egress_spec; bit<3> priority; bit<2> too_short;
    bit<16> group; bit<16> rid; bit<16> length;
    bit<72> kept; bit<8> cloned; bit<8> lost;
}

struct headers_t { order_t order; filler_t filler; filler_t added; stamp_t[3] stamps; }
struct metadata_t {
    @field_list(1, 2) bit<72> kept;
    @field_list(2) bit<8> cloned;
    bit<8> lost;
}

#include "common.p4"

const bit<32> EGRESS_CLONE = 2;
const bit<32> RESUBMITTED = 6;

PARSER {
    state start {
        packet.extract(hdr.order);
        packet.extract(hdr.filler);
        transition accept;
    }
}

#define STAMP(in_egress) \
    hdr.stamps.push_front(1); \
    hdr.stamps[0].setValid(); \
    hdr.stamps[0] = {in_egress, (bit<4>)std.instance_type, \
        std.ingress_port, std.egress_port, std.egress_spec, std.priority, \
        (bit<2>)(bit<1>)(std.parser_error == error.PacketTooShort), \
        std.mcast_grp, std.egress_rid, (bit<16>)std.packet_length, \
        meta.kept, meta.cloned, meta.lost}; \
    meta.kept = (meta.kept << 9) + 0x800000000000000001; \
    meta.cloned = meta.cloned + 1; \
    meta.lost = meta.lost + 1

CONTROL(In) {
    counter(8, CounterType.packets_and_bytes) entered;
    action leave() { exit; }
    action discard(inout standard_metadata_t copy) { mark_to_drop(copy); }

    apply {
        entered.count(std.instance_type);
        if (!hdr.order.isValid()) { return; }
        STAMP(0);
        std.egress_spec = hdr.order.port;
        std.mcast_grp = (bit<16>)hdr.order.group;
        std.priority = hdr.order.priority;
        if (hdr.order.shrink == 1) { hdr.filler.setInvalid(); }
        if (hdr.order.grow == 1) { hdr.added.setValid(); hdr.added.value = 0xadded; }
        if (hdr.order.clone_in == 1) {
            if (hdr.order.keep == 1) {
                clone_preserving_field_list(CloneType.I2E, (bit<32>)hdr.order.session, 2);
            } else {
                clone(CloneType.I2E, (bit<32>)hdr.order.session);
            }
        }
        if (hdr.order.resubmit == 1 && std.instance_type != RESUBMITTED) {
            resubmit_preserving_field_list(1);
        }
        if (hdr.order.truncate_in == 1) { truncate((bit<32>)hdr.order.length); }
        if (hdr.order.exit_in == 1) { leave(); }
        if (hdr.order.drop_in == 1) { discard(std); }
        meta.kept = meta.kept + 2;  // a copy has the value at the end of ingress
    }
}

CONTROL(Out) {
    counter(8, CounterType.packets_and_bytes) left;

    apply {
        left.count(std.instance_type);
        if (!hdr.order.isValid()) { return; }
        STAMP(1);
        if (hdr.order.clone_out == 1) {
            hdr.order.clone_out = 0;
            if (hdr.order.keep == 1) {
                clone_preserving_field_list(CloneType.E2E, (bit<32>)hdr.order.session, 2);
            } else {
                clone(CloneType.E2E, (bit<32>)hdr.order.session);
            }
        }
        if (hdr.order.recirculate == 1) {
            hdr.order.recirculate = 0;
            recirculate_preserving_field_list(1);
        }
        if (hdr.order.truncate_out == 1) { truncate((bit<32>)hdr.order.length + 2); }
        if (hdr.order.exit_out == 1) { exit; }
        if (hdr.order.drop_out == 1 && std.instance_type != EGRESS_CLONE) { mark_to_drop(std); }
        hdr.order.length = hdr.order.length + 1;
    }
}

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), EmitAll()) main;
