parser QrouteParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        meta.promised_bytes = hdr.ethernet.minSizeInBytes();
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_QROUTE: parse_qroute;
            ETHERTYPE_IPV4:   parse_ipv4;
            ETHERTYPE_PROBE:  parse_probe;
            ETHERTYPE_ARP:    parse_arp;
            default:          accept;
        }
    }

    state parse_arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    state parse_probe {
        packet.extract(hdr.probe);
        transition accept;
    }

    state parse_qroute {
        packet.extract(hdr.qroute);
        meta.promised_bytes = meta.promised_bytes + hdr.qroute.minSizeInBytes();
        transition select(hdr.qroute.has_stack) {
            1:       parse_stack;
            default: parse_ipv4;
        }
    }

    state parse_stack {
        packet.extract(hdr.stack);
        meta.promised_bytes = meta.promised_bytes + hdr.stack.minSizeInBytes();
        transition parse_ipv4;
    }

    state parse_ipv4 {
        packet.extract(hdr.ipv4);
        meta.promised_bytes = meta.promised_bytes + (bit<32>) hdr.ipv4.total_len;
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_TCP): parse_l4;
            (5, 0, PROTOCOL_UDP): parse_l4;
            default:              accept;
        }
    }

    state parse_l4 {
        packet.extract(hdr.l4);
        meta.l4_src = hdr.l4.src;
        meta.l4_dst = hdr.l4.dst;
        transition accept;
    }
}

control QrouteDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
