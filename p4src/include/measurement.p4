const port_t NOWHERE = 511;  // what `mark_to_drop` puts in `egress_spec`
const bit<32> FIRST_TRAIN_TAG = 1 << 30;  // the probes of a train only add to a link's traffic

// What the controller measures with: probes of each link, and reports of new flows.
control Measurement(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    @name(".probes") counter(NUM_PORTS, CounterType.packets_and_bytes) probes;

    // A new census number makes every live flow report again. While it is 0, none does.
    @name(".census") register<bit<32>>(1) census;
    @name(".known_flows") register<bit<32>>(KNOWN_FLOWS) known_flows;
    @name(".last_report") register<bit<48>>(1) last_report;

    @name(".received_frames") register<bit<32>>(NUM_PORTS) received_frames;
    @name(".received_bytes") register<bit<32>>(NUM_PORTS) received_bytes;

    apply {
        bit<32> frames = 0;
        bit<32> bytes = 0;
        if (meta.from_host == 0) {
            received_frames.read(frames, (bit<32>) std.ingress_port);
            received_frames.write((bit<32>) std.ingress_port, frames + 1);
            received_bytes.read(bytes, (bit<32>) std.ingress_port);
            received_bytes.write((bit<32>) std.ingress_port, bytes + std.packet_length);
        }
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
                } else {
                    received_frames.read(hdr.probe.reverse_frames, (bit<32>) hdr.probe.port);
                }
            } else {
                hdr.probe.received_frames = frames;
                hdr.probe.received_bytes = bytes;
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

// Counts the frames that leave for other routers, and gives each probe its port's counts. The next
// router adds its own, so two probes show what was lost between them, as in RFC 6374.
//
// Two frames that were in one queue together, and leave one after the other, are a pair. The time
// between them is what the link needed to send the first, so pairs show its capacity.
control Departure(inout headers_t hdr, in standard_metadata_t std) {
    @name(".sent_frames") register<bit<32>>(NUM_PORTS) sent_frames;
    @name(".longest_wait_us") register<bit<32>>(NUM_PORTS) longest_wait_us;
    // Of the last frame that had to wait.
    @name(".last_left_us") register<bit<32>>(NUM_PORTS) last_left_us;
    @name(".last_bytes") register<bit<32>>(NUM_PORTS) last_bytes;
    @name(".last_place") register<bit<32>>(NUM_PORTS) last_place;  // its number, and its priority
    // Sums over the pairs. Those that the clock cannot tell apart are unspaced.
    @name(".paired_bytes") register<bit<32>>(NUM_PORTS) paired_bytes;
    @name(".paired_us") register<bit<32>>(NUM_PORTS) paired_us;
    @name(".unspaced_bytes") register<bit<32>>(NUM_PORTS) unspaced_bytes;

    bit<32> port;

    action note_wait() {
        bit<32> longest_us;
        longest_wait_us.read(longest_us, port);
        longest_wait_us.write(port, longest_us + (std.deq_timedelta |-| longest_us));
    }

    action add_pair(bit<32> bytes, bit<32> gap_us) {
        bit<32> sum;
        paired_bytes.read(sum, port);
        paired_bytes.write(port, sum + bytes);
        paired_us.read(sum, port);
        paired_us.write(port, sum + gap_us);
    }

    action add_unspaced(bit<32> bytes) {
        bit<32> sum;
        unspaced_bytes.read(sum, port);
        unspaced_bytes.write(port, sum + bytes);
    }

    action stamp_probe(bit<32> frames) {
        hdr.probe.sent_frames = frames;
        hdr.probe.wait_us = std.deq_timedelta;
        longest_wait_us.read(hdr.probe.longest_wait_us, port);
        paired_bytes.read(hdr.probe.paired_bytes, port);
        paired_us.read(hdr.probe.paired_us, port);
        unspaced_bytes.read(hdr.probe.unspaced_bytes, port);
    }

    apply {
        if ((hdr.qroute.isValid() || hdr.probe.isValid())
                && std.egress_port != CPU_PORT && std.egress_spec != NOWHERE) {
            port = (bit<32>) std.egress_port;
            bit<32> frames;
            sent_frames.read(frames, port);
            sent_frames.write(port, frames + 1);
            if (std.deq_timedelta != 0) {
                note_wait();
                bit<32> left_us;
                bit<32> bytes;
                bit<32> place;
                last_left_us.read(left_us, port);
                last_bytes.read(bytes, port);
                last_place.read(place, port);
                bit<32> gap_us = (bit<32>) std.egress_global_timestamp - left_us;
                bool is_next = place == (frames - 1)[28:0] ++ std.priority;
                if (is_next && gap_us < std.deq_timedelta) {
                    if (gap_us == 0) {
                        add_unspaced(bytes);
                    } else {
                        add_pair(bytes, gap_us);
                    }
                }
                // `packet_length` is the length with which the frame came in.
                bytes = std.packet_length;
                if (hdr.qroute.isValid()) {
                    bytes = (bit<32>) hdr.ipv4.total_len + hdr.ethernet.minSizeInBytes()
                        + hdr.qroute.minSizeInBytes();
                }
                if (hdr.stack.isValid()) {
                    bytes = bytes + hdr.stack.minSizeInBytes();
                }
                last_left_us.write(port, (bit<32>) std.egress_global_timestamp);
                last_bytes.write(port, bytes);
                last_place.write(port, frames[28:0] ++ std.priority);
            }
            if (hdr.probe.isValid()) {
                stamp_probe(frames);
                if (hdr.probe.tag < FIRST_TRAIN_TAG) {
                    longest_wait_us.write(port, 0);
                }
            }
        }
    }
}
