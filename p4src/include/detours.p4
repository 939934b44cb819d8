// What egress last saw of each queue, for ingress, which cannot see one. A cell is a port and a
// priority. A reading holds until as much time has passed again as its packet had waited.
@name(".queue_wait")  register<metric_t>(NUM_QUEUES) queue_wait;
@name(".queue_depth") register<depth_t>(NUM_QUEUES)  queue_depth;
@name(".queue_until") register<time_t>(NUM_QUEUES)   queue_until;

bit<32> queue_of(in port_t port, in priority_t priority) {
    return (bit<32>) port << 3 | (bit<32>) priority;
}

// At a flow's first router: gives its packets the class that stands for its path and its detours.
control DetourClass(inout headers_t hdr, in metadata_t meta) {
    @name(".set_class") action set_class(class_t detour_class) {
        hdr.qroute.DETOUR_CLASS = detour_class;
    }
    @name(".no_class") action no_class() {}
    @name(".detour_classes") table detour_classes {
        key = {
            hdr.qroute.policy:        exact @name("policy");
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.ipv4.src:             exact @name("src_address");
            hdr.ipv4.dst:             exact @name("dst_address");
            hdr.ipv4.protocol:        exact @name("protocol");
            meta.l4_src:              exact @name("src_port");
            meta.l4_dst:              exact @name("dst_port");
            hdr.qroute.version:       range @name("version");
        }
        actions = { set_class; no_class; }
        const default_action = no_class;
        size = CLASSED_FLOWS;
    }

    apply {
        detour_classes.apply();
    }
}

// No room is booked where the packet goes now, so it must not delay the flows that have some.
void leave_class(inout qroute_t qroute) {
    qroute.DETOUR_CLASS = OFF_PLAN;
    if (qroute.priority > EXCESS_PRIORITY) {
        qroute.priority = EXCESS_PRIORITY;
    }
}

// Finds the detour on which a packet's class has room, and says whether congestion calls for it.
//
// Waits differ from packet to packet, and a flow that followed each would be reordered all the
// time. So a class keeps to its planned port until trouble has lasted for STANDING_US. Then it
// leaves, and stays away: by its detour if this router's queue is too long, or by the quicker way
// that `transit` has for what its packets have spent in earlier queues.
control Detour(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std,
               inout ports_t detour_ports, inout segment_t detour_segment, inout bool is_diverted) {
    port_t   planned = NO_PORT;
    port_t   no_better = NO_PORT;
    metric_t delay_left = 0;
    metric_t jitter_left = 0;
    bit<32>  cell = 0;
    bit<32>  owner = 0;

    // `last_resort` is the port that `transit` gives a packet for which no way fits. `most_delay`
    // and `most_jitter` are the policy's bounds, less the links that are still ahead. The class
    // keeps its choice in the cell `choice`, which it knows for its own by `tag`.
    @name(".on_plan") action on_plan(port_t port, port_t last_resort, ports_t ports,
                                     segment_t segment, metric_t most_delay, metric_t most_jitter,
                                     bit<16> choice, bit<32> tag) {
        planned = port;
        no_better = last_resort;
        detour_ports = ports;
        detour_segment = segment;
        delay_left = most_delay |-| hdr.qroute.elapsed_delay;
        jitter_left = most_jitter |-| hdr.qroute.elapsed_jitter;
        cell = (bit<32>) choice;
        owner = tag;
    }
    @name(".off_plan") action off_plan() {}
    @name(".detours") table detours {
        key = {
            hdr.qroute.policy:        exact @name("policy");
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.qroute.DETOUR_CLASS:  exact @name("detour_class");
            hdr.qroute.version:       range @name("version");
        }
        actions = { on_plan; off_plan; }
        const default_action = off_plan;
        size = DETOUR_SIZE;
    }

    // A wait below `usual_wait` is never congestion. From `full_wait` or `full_depth` on, the queue
    // is about to drop. A new `release` makes all classes forget their choices at the port.
    bool     is_watched = false;
    metric_t harmless = 0;
    metric_t wait_limit = 0;
    depth_t  depth_limit = 0;
    @name(".watch_queue") action watch_queue(metric_t usual_wait, metric_t full_wait,
                                             depth_t full_depth, bit<16> release) {
        is_watched = true;
        harmless = usual_wait;
        wait_limit = full_wait;
        depth_limit = full_depth;
        owner = owner + (bit<32>) release;
    }
    @name(".ignore_queue") action ignore_queue() {}
    @name(".queue_limits") table queue_limits {
        key = { planned: exact @name("port"); }
        actions = { watch_queue; ignore_queue; }
        const default_action = ignore_queue;
        size = NUM_PORTS;
    }

    // A choice is CALM; or the time at which the class leaves, unless the trouble ends; or DIVERTED
    // to its detour; or DIVERTED plus the port of a quicker way.
    @name(".choices") register<time_t>(NUM_CHOICES) choices;
    @name(".choice_owners") register<bit<32>>(NUM_CHOICES) choice_owners;
    @name(".diversions") counter(NUM_PORTS, CounterType.packets_and_bytes) diversions;

    port_t   quicker = NO_PORT;
    time_t   choice_made = CALM;
    time_t   until = 0;
    metric_t wait = 0;
    depth_t  depth = 0;
    @hidden action read_queue(in port_t port) {
        bit<32> queue = queue_of(port, hdr.qroute.priority);
        queue_until.read(until, queue);
        queue_wait.read(wait, queue);
        queue_depth.read(depth, queue);
    }

    apply {
        detours.apply();
        // A pinned packet's way is settled. It differs from the plan only during an update.
        if (planned == NO_PORT || (hdr.qroute.on_tree == 1 && meta.port != planned)) {
            detour_ports = 0;
            return;
        }
        if (meta.port != planned && meta.port != no_better) {
            quicker = meta.port;
        }
        meta.port = planned;
        queue_limits.apply();
        if (!is_watched) {
            return;
        }

        bit<32> last_owner;
        choice_owners.read(last_owner, cell);
        choices.read(choice_made, cell);
        if (last_owner != owner || (choice_made > DIVERTED && hdr.qroute.on_tree == 1)) {
            choice_made = CALM;
        }
        if (choice_made < DIVERTED) {
            // One queue may take three quarters of what the bounds have left.
            metric_t left = delay_left < jitter_left ? delay_left : jitter_left;
            metric_t allowed = left - (left >> 2);
            allowed = allowed < harmless ? harmless : allowed;
            allowed = allowed < wait_limit ? allowed : wait_limit;

            time_t now = std.ingress_global_timestamp;
            read_queue(planned);
            bool is_congested = now < until && (wait >= allowed || depth >= depth_limit);
            if (quicker == NO_PORT && (!is_congested || detour_ports == 0)) {
                choice_made = CALM;
            } else if (choice_made == CALM) {
                choice_made = now + STANDING_US;
            } else if (now >= choice_made && quicker != NO_PORT) {
                choice_made = DIVERTED + (time_t) quicker;
            } else if (now >= choice_made) {
                // A detour is no better if it starts in a queue of even half the length.
                metric_t own_wait = wait;
                read_queue((port_t) detour_ports);
                if (now >= until || wait < own_wait >> 1) {
                    choice_made = DIVERTED;
                }
            }
            choices.write(cell, choice_made);
            choice_owners.write(cell, owner);
        }

        if (choice_made >= DIVERTED) {
            diversions.count((bit<32>) planned);
            is_diverted = true;
        }
        if (choice_made > DIVERTED) {
            meta.port = (port_t) choice_made;
            detour_ports = 0;
            leave_class(hdr.qroute);
        }
    }
}
