// Answers a host that asks for its gateway by ARP. Other requests are not the router's to answer.
control Gateway(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    bit<1> is_gateway = 0;

    // The addresses that hosts have been given for their gateway, besides GATEWAY_IP.
    @name(".own_address") action own_address() {
        is_gateway = 1;
    }
    @name(".other_address") action other_address() {}
    @name(".gateways") table gateways {
        key = { hdr.arp.target_ip: exact @name("address"); }
        actions = { own_address; other_address; }
        const default_action = other_address;
        size = NUM_PORTS;
    }

    apply {
        gateways.apply();
        if (hdr.arp.kinds == ARP_IPV4_OVER_ETHERNET && hdr.arp.operation == ARP_REQUEST &&
            (is_gateway == 1 || hdr.arp.target_ip == GATEWAY_IP)) {
            hdr.ethernet.dst = hdr.arp.sender_mac;
            hdr.ethernet.src = GATEWAY_MAC;
            // Field by field: p4c 1.2.4 makes a header invalid if it is assigned its own fields.
            bit<32> gateway = hdr.arp.target_ip;
            hdr.arp.operation = ARP_REPLY;
            hdr.arp.target_mac = hdr.arp.sender_mac;
            hdr.arp.target_ip = hdr.arp.sender_ip;
            hdr.arp.sender_mac = GATEWAY_MAC;
            hdr.arp.sender_ip = gateway;
            meta.port = std.ingress_port;
        } else {
            meta.drop_reason = DROP_WRONG_PROTOCOL;
        }
    }
}
