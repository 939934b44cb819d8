// QROUTE (Varyani, Zhang and Dai): forwarding by the QoS budget that a packet has left.
//
// The first router wraps an IPv4 packet in a header that names its policy and egress router.
// Every hop adds the link's delay, jitter and loss to that header, and every router picks the
// cheapest way on that still fits. docs/pipeline.md describes the header and the tables.

#include <core.p4>
#include <v1model.p4>

#include "include/constants.p4"
#include "include/sizes.p4"
#include "include/headers.p4"
#include "include/parser.p4"
#include "include/gateway.p4"
#include "include/detours.p4"
#include "include/edge.p4"
#include "include/measurement.p4"
#include "include/flow_hash.p4"
#include "include/forwarding.p4"
#include "include/delivery.p4"
#include "include/egress.p4"

control QrouteIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".port_rx") counter(NUM_PORTS, CounterType.packets_and_bytes) port_rx;
    @name(".unreserved_tx") counter(NUM_PORTS, CounterType.packets_and_bytes) unreserved_tx;
    @name(".drops") counter(NUM_DROP_REASONS, CounterType.packets_and_bytes) drops;

    apply {
        Edge.apply(hdr, meta, std);
        // A flow that was turned away is still reported, or it would seem to have ended.
        if (meta.drop_reason == DROP_NONE || meta.drop_reason == DROP_NO_CAPACITY) {
            Measurement.apply(hdr, meta, std);
        }
        if (!hdr.probe.isValid()) {
            port_rx.count((bit<32>) std.ingress_port);
            if (meta.drop_reason == DROP_NONE && !hdr.arp.isValid()) {
                Forwarding.apply(hdr, meta, std);
            }
        }
        if (meta.arrived == 1) {
            Delivery.apply(hdr, meta);
        }
        if (meta.drop_reason == DROP_NONE) {
            std.egress_spec = meta.port;
            if (hdr.probe.isValid()) {
                std.priority = hdr.probe.priority;
            } else if (hdr.qroute.isValid()) {
                std.priority = hdr.qroute.priority;
                // Before the queue, so that it shows all that is offered to a full link.
                if (hdr.qroute.policy == 0) {
                    unreserved_tx.count((bit<32>) meta.port);
                }
            }
        } else {
            drops.count((bit<32>) meta.drop_reason);
            mark_to_drop(std);
        }
    }
}

// The overlay is one tunnel: it changes no byte of the IPv4 packet.
control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(QrouteParser(), NoChecksum(), QrouteIngress(), QrouteEgress(), NoChecksum(),
         QrouteDeparser()) main;
