// Chooses the way on: the port stack if there is one, else the transit table; and, if that link
// is down, an alternate or the backup table. Where a policy has no entry in those two, a shared
// table has the one that serves all policies. A transit entry or an alternate may stand for a group
// of ways, of which the flow's hash draws one. A packet with a detour class tries its own detour
// before any other, and also takes it round a congested queue.
control Forwarding(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    port_t  transit_port = NO_PORT;
    fault_t dead = 0;
    bit<1>  may_work = 0;
    port_set_t all_dead = 0;

    @name(".refill") action refill(ports_t ports, segment_t next) {
        hdr.stack.ports = ports;
        hdr.stack.segment = next;
    }
    @name(".end_stack") action end_stack() {
        hdr.stack.setInvalid();
    }
    @name(".segments") table segments {
        key = {
            hdr.qroute.policy:        exact @name("policy");
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.stack.segment:        exact @name("segment");
            hdr.qroute.version:       range @name("version");
        }
        actions = { refill; end_stack; }
        const default_action = end_stack;
        size = SEGMENT_SIZE;
    }
    @name(".detour_segments") table detour_segments {
        key = {
            hdr.qroute.policy:        exact @name("policy");
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.qroute.DETOUR_CLASS:  exact @name("detour_class");
            hdr.stack.segment:        exact @name("segment");
            hdr.qroute.version:       range @name("version");
        }
        actions = { refill; end_stack; }
        const default_action = end_stack;
        size = DETOUR_SEGMENTS;
    }

    @name(".forward") action forward(port_t port) {
        transit_port = port;
    }
    @name(".arrive") action arrive() {
        meta.arrived = 1;
    }
    @name(".arrive_late") action arrive_late() {
        meta.arrived = 1;
        meta.late = 1;
    }
    @name(".use_shared") action use_shared() {}
    @name(".transit") table transit {
        key = {
            hdr.qroute.policy:         exact @name("policy");
            hdr.qroute.egress_router:  exact @name("egress_router");
            hdr.qroute.version:        range @name("version");
            hdr.qroute.elapsed_delay:  range @name("elapsed_delay");
            hdr.qroute.elapsed_jitter: range @name("elapsed_jitter");
            hdr.qroute.elapsed_loss:   range @name("elapsed_loss");
            // Not a range: BMv2 reads a left-out range of a one-bit field back wrongly.
            hdr.qroute.on_tree:        ternary @name("on_tree");
        }
        actions = { forward; arrive; arrive_late; use_shared; }
        const default_action = use_shared;
        size = TRANSIT_SIZE;
    }
    @name(".no_route") action no_route() {}
    @name(".shared_transit") table shared_transit {
        key = {
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.qroute.version:       range @name("version");
        }
        actions = { forward; no_route; }
        const default_action = no_route;
        size = SHARED_SIZE;
    }

    // The hash gives a flow two independent draws. The second is for when the first meets a dead
    // link, so that only the flows of that link move, and spread over all the other members.
    group_t chosen_group = 0;
    bit<32> draws_of_flow = 0;
    @name(".draws") counter(2, CounterType.packets_and_bytes) draws;
    @name(".split") action split(group_t group, bit<32> salt) {
        chosen_group = group;
        draws_of_flow = flow_hash(hdr, meta, salt);
    }
    @name(".no_split") action no_split() {}
    @name(".splits") table splits {
        key = {
            hdr.qroute.policy:        exact @name("policy");
            hdr.qroute.egress_router: exact @name("egress_router");
            hdr.qroute.version:       range @name("version");
        }
        actions = { split; no_split; }
        const default_action = no_split;
        size = SPLIT_SIZE;
    }
    bit<16> draw = 0;
    @name(".take_member") action take_member(ports_t ports, segment_t segment,
                                             bit<1> low_bandwidth) {
        hdr.stack = { reserved = 0, ports = ports, segment = segment };
        hdr.qroute.low_bandwidth = hdr.qroute.low_bandwidth | low_bandwidth;
        transit_port = (port_t) ports;
        draws.count(FIRST_DRAW);
    }
    @name(".no_member") action no_member() {}
    @name(".members") table members {
        key = {
            chosen_group:       exact @name("group");
            hdr.qroute.version: range @name("version");
            draw:               range @name("draw");
        }
        actions = { take_member; no_member; }
        const default_action = no_member;
        size = MEMBER_SIZE;
    }

    // P4 cannot see a port's carrier, so the controller lists the dead ports here. One that is
    // only `silent` has its carrier, and may work again before the controller knows.
    @name(".link_down") action link_down(fault_t fault, bit<1> silent, port_set_t dead_ports) {
        all_dead = dead_ports;
        dead = fault;
        may_work = silent;
    }
    @name(".link_up") action link_up() {}
    @name(".link_state") table link_state {
        key = { meta.port: exact @name("port"); }
        actions = { link_down; link_up; }
        const default_action = link_up;
        size = NUM_PORTS;
    }

    rank_t own_rank = NEVER_REPAIRED;
    bit<1> detour_on_tree = 0;
    bit<1> detour_low_bandwidth = 0;
    @name(".repair") action repair(ports_t ports, segment_t segment, rank_t rank, bit<1> on_tree,
                                   bit<1> low_bandwidth) {
        hdr.stack = { reserved = 0, ports = ports, segment = segment };
        own_rank = rank;
        detour_on_tree = on_tree;
        detour_low_bandwidth = low_bandwidth;
    }
    @name(".no_detour") action no_detour() {}
    // A tentative detour, such as one through the neighbour behind the dead port, is only for a
    // packet that has not been repaired. Its rank lets any router repair the packet again.
    bit<1> repaired = 0;
    @name(".backup") table backup {
        key = {
            hdr.qroute.policy:         exact @name("policy");
            hdr.qroute.egress_router:  exact @name("egress_router");
            dead:                      exact @name("fault");
            hdr.qroute.version:        range @name("version");
            hdr.qroute.elapsed_delay:  range @name("elapsed_delay");
            hdr.qroute.elapsed_jitter: range @name("elapsed_jitter");
            hdr.qroute.elapsed_loss:   range @name("elapsed_loss");
            repaired:                  ternary @name("repaired");
        }
        actions = { repair; no_detour; use_shared; }
        const default_action = use_shared;
        size = BACKUP_SIZE;
    }
    @name(".shared_backup") table shared_backup {
        key = {
            hdr.qroute.egress_router: exact @name("egress_router");
            dead:                     exact @name("fault");
            hdr.qroute.version:       range @name("version");
        }
        actions = { repair; no_detour; }
        const default_action = no_detour;
        size = SHARED_SIZE;
    }
    // A user's planner, or a baseline, lists ways on instead of budgets. Each entry names the ports
    // of the ways before its own. Nothing keeps these repairs from looping but the hop limit.
    @name(".take_alternate") action take_alternate(ports_t ports, segment_t segment,
                                                   bit<1> low_bandwidth) {
        repair(ports, segment, 0, 1, low_bandwidth);
        hdr.qroute.repair_rank = NEVER_REPAIRED;
    }
    @name(".no_alternate") action no_alternate() {}
    @name(".alternates") table alternates {
        key = {
            hdr.qroute.policy:        exact   @name("policy");
            hdr.qroute.egress_router: exact   @name("egress_router");
            hdr.qroute.version:       range   @name("version");
            all_dead:                 ternary @name("dead_ports");
        }
        actions = { take_alternate; split; no_alternate; }
        const default_action = no_alternate;
        size = ALTERNATE_SIZE;
    }

    @name(".live_members") table live_members {
        key = {
            chosen_group:       exact   @name("group");
            hdr.qroute.version: range   @name("version");
            draw:               range   @name("draw");
            all_dead:           ternary @name("dead_ports");
        }
        actions = { take_alternate; no_alternate; }
        const default_action = no_alternate;
        size = LIVE_MEMBER_SIZE;
    }

    // The detour of the packet's class, unless it starts on a dead port too. This table lists those
    // again, since a packet can meet `link_state` only once.
    ports_t   own_ports = 0;
    segment_t own_segment = 0;
    port_t    own_first_port = NO_PORT;
    bool      is_diverted = false;
    bool      takes_own_detour = false;
    @name(".detour_down") action detour_down() {}
    @name(".take_detour") action take_detour() {
        hdr.stack = { reserved = 0, ports = own_ports, segment = own_segment };
        hdr.qroute.repair_rank = TENTATIVE_RANK;
        hdr.qroute.on_tree = 1;
        takes_own_detour = true;
    }
    @name(".detour_state") table detour_state {
        key = { own_first_port: exact @name("port"); }
        actions = { detour_down; take_detour; }
        const default_action = take_detour;
        size = NUM_PORTS;
    }

    @name(".repairs") counter(NUM_PORTS, CounterType.packets_and_bytes) repairs;

    apply {
        if (hdr.stack.isValid() && hdr.stack.ports == 0) {
            if (hdr.stack.segment < CLASS_SEGMENT) {
                segments.apply();
            } else {
                detour_segments.apply();
            }
        }
        switch (transit.apply().action_run) {
            use_shared: { shared_transit.apply(); }
        }
        if (meta.arrived == 1) {
            return;
        }
        if (hdr.qroute.hop_limit == 0) {
            meta.drop_reason = DROP_HOP_LIMIT;
            return;
        }
        hdr.qroute.hop_limit = hdr.qroute.hop_limit - 1;

        if (transit_port == SPLIT_PORT) {
            transit_port = NO_PORT;
            if (!hdr.stack.isValid()) {
                splits.apply();
                draw = (bit<16>) (draws_of_flow >> 16);
                members.apply();
            }
        }
        meta.port = transit_port;
        if (hdr.stack.isValid()) {
            meta.port = (port_t) hdr.stack.ports;
        }
        if (meta.port == NO_PORT) {
            meta.drop_reason = DROP_NO_ROUTE;
            return;
        }

        if (hdr.qroute.DETOUR_CLASS != NO_CLASS && hdr.qroute.repair_rank == NEVER_REPAIRED) {
            Detour.apply(hdr, meta, std, own_ports, own_segment, is_diverted);
        }
        link_state.apply();
        if (own_ports != 0 && (dead != 0 || is_diverted)) {
            own_first_port = (port_t) own_ports;
            detour_state.apply();
        }
        if (takes_own_detour) {
            if (dead != 0) {
                repairs.count((bit<32>) meta.port);
            }
            meta.port = own_first_port;
        } else if (dead != 0) {
            port_t dead_port = meta.port;
            if (hdr.qroute.repair_rank != NEVER_REPAIRED) {
                repaired = 1;
            }
            switch (alternates.apply().action_run) {
                split: {
                    draw = (bit<16>) draws_of_flow;
                    draws.count(SECOND_DRAW);
                    live_members.apply();
                }
                no_alternate: {
                    switch (backup.apply().action_run) {
                        use_shared: { shared_backup.apply(); }
                    }
                }
            }
            if (own_rank < hdr.qroute.repair_rank) {
                repairs.count((bit<32>) meta.port);
                hdr.qroute.repair_rank = own_rank;
                hdr.qroute.on_tree = detour_on_tree;
                hdr.qroute.low_bandwidth = hdr.qroute.low_bandwidth | detour_low_bandwidth;
                meta.port = (port_t) hdr.stack.ports;
            } else if (transit_port != NO_PORT && (transit_port != meta.port || may_work == 1)) {
                // Only the stack led to the dead link, or that link is the last chance. Transit
                // entries alone never loop.
                hdr.stack.setInvalid();
                meta.port = transit_port;
            } else if (may_work == 0 || own_rank != NEVER_REPAIRED) {
                // A silent link is still tried, unless a refused detour has replaced the stack.
                meta.drop_reason = DROP_LINK_DOWN;
                return;
            }
            if (hdr.qroute.DETOUR_CLASS != NO_CLASS && meta.port != dead_port) {
                leave_class(hdr.qroute);
            }
        }

        hdr.qroute.has_stack = 0;
        if (hdr.stack.isValid()) {
            hdr.stack.ports = hdr.stack.ports >> 9;
            if (hdr.stack.ports == 0 && hdr.stack.segment == 0) {
                hdr.stack.setInvalid();
            } else {
                hdr.qroute.has_stack = 1;
            }
        }
    }
}
