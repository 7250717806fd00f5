// The rungs below the repairs: the IGP's route, suspect ports, and word to the sender.

// An older route is still used, while the agent is asked for it again.
const Time FRESH = 1000000;

// `port` is where the kernel's route leads, if that is known: NO_PORT unless it is to a router.
control FindRoute(inout Work work, inout bool is_known, inout Port port) {
    apply {
        bit<32> cell = ROUTE_CELL(work.destination);
        bit<132> destination;
        Time told;
        Time forgotten;
        route_destinations.read(destination, cell);
        route_ports.read(port, cell);
        route_times.read(told, cell);
        routes_forgotten.read(forgotten, 0);
        is_known = destination == work.version ++ work.destination
            && told > forgotten && work.arrived < told + LIFETIME;
        if (!is_known || work.arrived > told + FRESH) {
            work.wants_route = 1;
        }
    }
}

// Leaves a packet at LAST_RUNGS only if the kernel's route is not known.
control Ladder(in Headers hdr, inout Work work) {
    bit<1> has_igp = 0;
    bool is_known = true;
    Port port = NO_PORT;

    @name(".set_rungs")
    action set_rungs(bit<1> igp, bit<1> failure_messages, bit<1> cut_u_turns) {
        has_igp = igp;
        work.sends_failure_messages = failure_messages;
        work.cuts_u_turns = cut_u_turns;
    }

    @name(".ladder")
    table ladder {
        key = { work.slot: exact @name("slot"); }
        actions = { set_rungs; }
        size = 2;
    }

    apply {
        ladder.apply();
        if (work.step != Step.LAST_RUNGS && work.prefers_igp == 0) {
            return;
        }
        if (has_igp == 1 && work.is_whole_ip == 1) {
            FindRoute.apply(work, is_known, port);
        }
        if (!is_known) {
            return;
        }
        PortSet live;
        live_ports.read(live, (bit<32>)work.takes_suspects);
        bool is_usable = port != NO_PORT && live & ~work.blocked & ONLY(port) != 0;
        if (is_usable && (work.step == Step.LAST_RUNGS || port != work.port_out)) {
            Mac next_hop;
            peer_macs.read(next_hop, (bit<32>)port);
            if (work.cuts_u_turns == 1 && work.depth_in == 1 && next_hop == hdr.ethernet.source) {
                work.report = Reason.U_TURN;
            }
            work.step = Step.TO_IGP;
        } else if (work.step == Step.LAST_RUNGS) {
            DROP_AS(NO_PATH);
        }
    }
}

// For a packet that has no way without suspect ports. It starts again if there are any.
control ConsiderSuspects(inout Work work) {
    apply {
        PortSet trusted;
        PortSet usable;
        live_ports.read(trusted, TRUSTED);
        live_ports.read(usable, USABLE);
        if (work.takes_suspects == 0 && trusted != usable) {
            work.takes_suspects = 1;
            work.lookups = 0;
            work.repairs = 0;
            work.tag = 0;
            work.detoured = 0;
            work.took_advice = 0;
            work.step = Step.START_AGAIN;
        }
    }
}
