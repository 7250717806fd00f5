// Sorts a frame by its port and its type, and gives it its slot and its first stack.

control Receive(inout Headers hdr, inout Work work, in standard_metadata_t standard) {
    bit<1> row = 0;
    // The slot of epoch 1, then that of epoch 0.
    bit<2> slots = 0;
    bool is_known_port = false;
    bool from_router = false;

    @name(".set_banks")
    action set_banks(bit<1> ingress_epoch, bit<1> slot_of_epoch_0, bit<1> slot_of_epoch_1) {
        work.epoch = ingress_epoch;
        slots = slot_of_epoch_1 ++ slot_of_epoch_0;
    }

    // Every other table has two slots of rules. The one entry here says which slot each epoch
    // uses, and which epoch hosts' packets get. Without it, all three are 0.
    @name(".banks")
    table banks {
        key = { row: exact @name("row"); }
        actions = { set_banks; }
        size = 1;
    }

    @name(".face")
    action face(bit<1> faces_router) {
        is_known_port = true;
        from_router = faces_router == 1;
    }

    @name(".ports")
    table ports {
        key = {
            work.slot: exact @name("slot");
            work.port_in: exact @name("port");
        }
        actions = { face; }
        size = 2 * PORTS;
    }

    @name(".push")
    action push(Stack labels, Depth depth, bit<1> keep_waypoints) {
        work.stack = labels;
        work.depth = depth;
        work.keep_waypoints = keep_waypoints;
        work.ttl = work.ip_ttl;
        work.step = Step.LOOK_UP;
    }

    @name(".prefixes")
    table prefixes {
        key = {
            work.slot: exact @name("slot");
            work.version: exact @name("version");
            work.destination: lpm @name("destination");
        }
        actions = { push; }
        size = 16384;
    }

    apply {
        if (work.takes_suspects == 0) {
            work.port_in = standard.ingress_port;
            work.arrived = standard.ingress_global_timestamp;
        }
        Mac own_mac;
        own_macs.read(own_mac, (bit<32>)work.port_in);
        // BMv2 also captures what the kernel and the agent send on its ports.
        if (hdr.ethernet.source == own_mac) {
            return;
        }
        if (work.takes_suspects == 0) {
            received.count((bit<32>)work.port_in);
        }
        banks.apply();
        if (work.depth_in > 0) {
            work.epoch = hdr.labels_in[0].class[2:2];
        }
        work.slot = (bit<1>)(slots >> work.epoch);
        ports.apply();

        bit<16> ether_type = hdr.ethernet.ether_type;
        if (ether_type == CONTROL) {
            if (work.port_in != CONTROL_PORT) {
                DROP_AS(FORGED_CONTROL);
            } else {
                TakeOrder.apply(hdr, work);
            }
        } else if (!is_known_port) {
            work.step = Step.DONE;
        } else if (ether_type == MPLS && from_router) {
            if (hdr.ethernet.destination != own_mac) {
                work.step = Step.DONE;
            } else if (work.has_bottom == 1) {
                work.stack = work.stack_in;
                work.depth = work.depth_in;
                work.ttl = hdr.labels_in[0].ttl;
                work.repairs = hdr.labels_in[0].class[1:0];
                work.keep_waypoints = work.depth_in > 1 ? work.bottom_class[0:0] : 0;
                // Its stack may have no room for another repair.
                if (work.keep_waypoints == 1 && work.repairs > 0) {
                    work.takes_suspects = 1;
                }
                work.step = Step.LOOK_UP;
            } else if (work.depth_in == MAX_DEPTH) {
                DROP_AS(ENDLESS_STACK);
            } else {
                DROP_AS(TRUNCATED);
            }
        } else if (ether_type == IPV4 || ether_type == IPV6) {
            if (hdr.ethernet.destination != own_mac) {
                work.step = Step.DONE;
            } else if (work.is_whole_ip == 0 || (ether_type == IPV4) != (work.version == 4)) {
                DROP_AS(TRUNCATED);
            } else if (work.protocol == UDP && work.transport_ports[15:0] == BFD_ECHO_PORT) {
                // RFC 9747, section 2: an echo is sent with a TTL of 255, and crosses one link.
                if (!from_router) {
                    DROP_AS(FORGED_PROBE);
                } else if (work.version == 4 && work.ip_ttl == 255
                           && work.source == work.destination) {
                    work.step = Step.LOOP_ECHO;
                }
            } else if (!from_router) {
                prefixes.apply();
                if (work.depth > 0 && work.takes_suspects == 0) {
                    events.count(Event.PUSHED);
                }
            }
        } else if ((ether_type == MPLS || ether_type == MPLS_MULTICAST) && !from_router) {
            DROP_AS(LABEL_FROM_HOST);
        } else if (ether_type == MESSAGES && !from_router) {
            // The agent ignores its own copy.
            DROP_AS(FORGED_MESSAGE);
        }
    }
}
