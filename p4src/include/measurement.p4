// What the controller measures with: probes of each link, and reports of new flows.
control Measurement(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    @name(".probes") counter(NUM_PORTS, CounterType.packets_and_bytes) probes;

    // A new census number makes every live flow report again. While it is 0, none does.
    @name(".census") register<bit<32>>(1) census;
    @name(".known_flows") register<bit<32>>(KNOWN_FLOWS) known_flows;
    @name(".last_report") register<bit<48>>(1) last_report;

    apply {
        if (hdr.probe.isValid()) {
            probes.count((bit<32>) std.ingress_port);
            hdr.probe.received_us = std.ingress_global_timestamp;
            meta.port = CPU_PORT;
            if (std.ingress_port == CPU_PORT) {
                hdr.probe.sent_us = std.ingress_global_timestamp;
                meta.port = hdr.probe.port;
                // A probe straight back to the controller is a heartbeat.
                if (hdr.probe.port == CPU_PORT) {
                    census.write(0, hdr.probe.tag);
                }
            }
        } else if (meta.from_host == 1 && hdr.qroute.isValid() && hdr.qroute.policy != 0) {
            bit<32> number;
            census.read(number, 0);
            bit<32> ports = (bit<32>) meta.l4_src << 16 | (bit<32>) meta.l4_dst;
            bit<32> flow = (hdr.ipv4.src ^ (bit<32>) hdr.qroute.policy) * 0x9E3779B1;
            flow = (flow ^ (flow >> 15) ^ hdr.ipv4.dst) * 0x85EBCA6B;
            flow = (flow ^ (flow >> 15) ^ ports);
            flow = (flow + (bit<32>) hdr.ipv4.protocol) * 0xC2B2AE35;
            bit<32> slot = (flow >> 16) & (KNOWN_FLOWS - 1);
            bit<32> known;
            known_flows.read(known, slot);
            if (number != 0 && known != flow + number) {
                // Too soon after another report, the flow stays unknown, and a later packet tells.
                bit<48> last;
                last_report.read(last, 0);
                if (std.ingress_global_timestamp - last >= REPORT_GAP_US) {
                    last_report.write(0, std.ingress_global_timestamp);
                    known_flows.write(slot, flow + number);
                    digest<new_flow_t>(1, {
                        hdr.qroute.policy, hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol, ports,
                        hdr.ipv4.total_len
                    });
                }
            }
        }
    }
}
