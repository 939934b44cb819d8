// An Ethernet bridge that a controller teaches. It reports each source that it has not been told
// of, and floods a frame for an unknown destination to multicast group 1.

#include <core.p4>
#include <v1model.p4>

typedef bit<9>  port_t;
typedef bit<48> mac_t;

const port_t  CPU_PORT       = 510;
const bit<16> FLOOD_GROUP    = 1;
const bit<16> ETHERTYPE_LLDP = 0x88CC;  // such frames are for the controller

@controller_header("packet_in")
header packet_in_t {
    port_t port;  // by which the frame came
    bit<7> padding;
}

@controller_header("packet_out")
header packet_out_t {
    port_t port;  // by which the frame is to leave
    bit<7> padding;
}

header ethernet_t {
    mac_t   dst;
    mac_t   src;
    bit<16> ether_type;
}

struct headers_t {
    packet_in_t  packet_in;
    packet_out_t packet_out;
    ethernet_t   ethernet;
}

struct metadata_t {}

struct new_source_t {
    mac_t  mac;
    port_t port;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        transition select(standard.ingress_port) {
            CPU_PORT: from_controller;
            default: ethernet;
        }
    }

    state from_controller {
        packet.extract(hdr.packet_out);
        transition ethernet;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition accept;
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Bridge(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action known() {}

    action report() {
        digest<new_source_t>(1, {hdr.ethernet.src, standard.ingress_port});
    }

    action forward(port_t port) {
        standard.egress_spec = port;
    }

    action flood() {
        standard.mcast_grp = FLOOD_GROUP;
    }

    table sources {
        key = {
            hdr.ethernet.src: exact @name("mac");
            standard.ingress_port: exact @name("port");
        }
        actions = { known; @defaultonly report; }
        const default_action = report();
        support_timeout = true;
        size = 4096;
    }

    table destinations {
        key = { hdr.ethernet.dst: exact @name("mac"); }
        actions = { forward; flood; }
        const default_action = flood();
        size = 4096;
    }

    apply {
        if (!hdr.ethernet.isValid()) {
            mark_to_drop(standard);
        } else if (hdr.packet_out.isValid()) {
            forward(hdr.packet_out.port);
            hdr.packet_out.setInvalid();
        } else if (hdr.ethernet.ether_type == ETHERTYPE_LLDP) {
            hdr.packet_in = {standard.ingress_port, 0};
            forward(CPU_PORT);
        } else {
            sources.apply();
            destinations.apply();
        }
    }
}

control Prune(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (standard.egress_port == standard.ingress_port) {
            mark_to_drop(standard);
        }
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.ethernet);
    }
}

V1Switch(Parse(), NoChecksum(), Bridge(), Prune(), NoChecksum(), Deparse()) main;
