// Carries out a frame from the agent.

control TakeOrder(in Headers hdr, inout Work work) {
    // The one write that moves all of a port's traffic.
    action set_port(in PortOrder order) {
        PortSet live;
        own_macs.write((bit<32>)order.port, order.own_mac);
        peer_macs.write((bit<32>)order.port, order.peer_mac);
        PortSet port = ONLY(order.port);
        live_ports.read(live, USABLE);
        live_ports.write(USABLE, live & ~port | port * (PortSet)(order.is_live | order.is_suspect));
        live_ports.read(live, TRUSTED);
        live_ports.write(TRUSTED, live & ~port | port * (PortSet)order.is_live);
    }

    action set_advice(in AdviceOrder order) {
        bit<32> cell = (bit<32>)order.bucket * WAYS + (bit<32>)(order.way & (WAYS - 1));
        advice_egresses.write(cell, (Label)order.egress);
        advice_networks.write(cell, order.network);
        advice_masks.write(cell, order.mask);
        advice_ports.write(cell, order.ports);
        advice_kinds.write(cell, order.kind);
        detour_depths.write(cell, order.depth);
        detour_labels.write(cell, order.labels);
        advice_counts.write((bit<32>)order.bucket, order.count);
        advice_ends.write((bit<32>)order.bucket, work.arrived + LIFETIME);
    }

    action set_route(in RouteOrder order) {
        bit<32> cell = ROUTE_CELL(order.destination);
        route_destinations.write(cell, order.version ++ order.destination);
        route_ports.write(cell, order.port);
        route_times.write(cell, work.arrived);
    }

    apply {
        if (hdr.port_order.isValid()) {
            set_port(hdr.port_order);
        } else if (hdr.mtu_order.isValid()) {
            mtus.write((bit<32>)hdr.mtu_order.port, hdr.mtu_order.mtu);
        } else if (hdr.advice_order.isValid()) {
            set_advice(hdr.advice_order);
        } else if (hdr.route_order.isValid()) {
            set_route(hdr.route_order);
        } else if (hdr.order.isValid() && hdr.order.kind == FORGET_ROUTES) {
            routes_forgotten.write(0, work.arrived);
        } else {
            DROP_AS(TRUNCATED);
        }
    }
}
