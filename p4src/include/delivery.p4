// At the egress router: counts whether the packet kept its policy, and unwraps it for the host.
control Delivery(inout headers_t hdr, inout metadata_t meta) {
    @name(".in_policy") counter(NUM_POLICIES, CounterType.packets_and_bytes) in_policy;
    @name(".out_of_policy") counter(NUM_POLICIES, CounterType.packets_and_bytes) out_of_policy;

    @name(".decapsulate") action decapsulate(port_t port, mac_t host_mac, mac_t gateway_mac) {
        meta.port = port;
        hdr.ethernet = { dst = host_mac, src = gateway_mac, ether_type = hdr.qroute.proto_id };
        hdr.qroute.setInvalid();
        hdr.stack.setInvalid();
    }
    @name(".unknown_host") action unknown_host() {
        meta.drop_reason = DROP_UNKNOWN_HOST;
    }
    @name(".hosts") table hosts {
        key = { hdr.ipv4.dst: exact @name("address"); }
        actions = { decapsulate; unknown_host; }
        const default_action = unknown_host;
        size = NUM_PORTS;
    }

    apply {
        bit<32> policy = (bit<32>) hdr.qroute.policy & (NUM_POLICIES - 1);
        if ((meta.late | hdr.qroute.low_bandwidth) == 0) {
            in_policy.count(policy);
        } else {
            out_of_policy.count(policy);
        }
        hosts.apply();
    }
}
