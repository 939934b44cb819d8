// An IPv4 router that spreads flows over equally short paths.
//
// `routes` leads to a host or to a group of ports. A hash of the flow picks one member of the
// group, and `next_hops` has that member's port.

#include <core.p4>
#include <v1model.p4>

typedef bit<9>  port_t;
typedef bit<48> mac_t;

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<8>  PROTOCOL_TCP   = 6;
const bit<8>  PROTOCOL_UDP   = 17;
const bit<32> PORTS          = 512;
const bit<32> HASH_PRIME     = 65521;  // the largest below 2^16

header ethernet_t {
    mac_t   dst;
    mac_t   src;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4>  version;
    bit<4>  ihl;
    bit<8>  tos;
    bit<16> length;
    bit<16> id;
    bit<2>  flags;
    bit<14> fragment;  // "more fragments" and the offset: 0 for a whole packet
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

struct headers_t {
    ethernet_t ethernet;
    ipv4_t     ipv4;
}

struct metadata_t {
    bit<32> ports;  // of TCP or UDP: source and destination
    bit<16> group;
    bit<16> member;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            default: accept;
        }
    }

    // Only a packet's first fragment has ports, and all must take the same path.
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (0, PROTOCOL_TCP): ports;
            (0, PROTOCOL_UDP): ports;
            default: accept;
        }
    }

    state ports {
        meta.ports = packet.lookahead<bit<32>>();
        transition accept;
    }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Route(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    direct_counter(CounterType.packets_and_bytes) routed;

    action drop() {
        mark_to_drop(standard);
    }

    action to_port(port_t port) {
        standard.egress_spec = port;
    }

    action to_host(port_t port, mac_t mac) {
        standard.egress_spec = port;
        hdr.ethernet.dst = mac;
    }

    // With the TTL in the hash, and a prime to divide by, each hop splits flows in another way.
    action to_group(bit<16> group, bit<16> size) {
        bit<32> flow;
        hash(flow, HashAlgorithm.crc32, 32w0,
             {hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol, meta.ports, hdr.ipv4.ttl}, HASH_PRIME);
        meta.group = group;
        meta.member = (bit<16>) (flow * (bit<32>) size >> 16);
    }

    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { to_host; to_group; drop; }
        default_action = drop();
        counters = routed;
        size = 4096;
    }

    table next_hops {
        key = { meta.group: exact; meta.member: exact; }
        actions = { to_port; drop; }
        const default_action = drop();
        size = 4096;
    }

    apply {
        // The checksum below covers no options.
        if (!hdr.ipv4.isValid() || hdr.ipv4.ihl != 5 || hdr.ipv4.ttl <= 1) {
            drop();
        } else {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            switch (routes.apply().action_run) {
                to_group: { next_hops.apply(); }
            }
        }
    }
}

control Count(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    counter(PORTS, CounterType.packets_and_bytes) sent;

    apply {
        sent.count((bit<32>) standard.egress_port);
    }
}

control Checksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(
            hdr.ipv4.isValid(),
            {hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.id,
             hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl, hdr.ipv4.protocol,
             hdr.ipv4.src, hdr.ipv4.dst},
            hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.ethernet);
        packet.emit(hdr.ipv4);
    }
}

V1Switch(Parse(), Verify(), Route(), Count(), Checksum(), Deparse()) main;
