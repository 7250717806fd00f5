// Rewrites the frame for a router, a host, the kernel or the agent, or counts its drop.

// Multiplying by this repeats a word in every position of a stack.
const Stack EVERY_WORD = ~512w0 / 0xffffffff;

// Only the top entry's TTL counts (RFC 3443, uniform model), but each gets it.
control WriteLabels(inout Headers hdr, in Work work) {
    apply {
        Stack rest = work.stack << 12;
        Depth below = work.depth - 1;
        if (below > 0) {
            Stack class_and_ttl = (Stack)work.keep_waypoints << 9 | (Stack)(work.ttl - 1);
            rest = rest | class_and_ttl * EVERY_WORD | 0x100;
            if (below & 1 != 0) {
                hdr.one_out = { (bit<32>)rest };
                rest = rest >> 32;
            }
            if (below & 2 != 0) {
                hdr.two_out = { (bit<64>)rest };
                rest = rest >> 64;
            }
            if (below & 4 != 0) {
                hdr.four_out = { (bit<128>)rest };
                rest = rest >> 128;
            }
            if (below & 8 != 0) {
                hdr.eight_out = { (bit<256>)rest };
                rest = WORDS_DOWN(rest, 8w8);
            }
        }
        bit<3> class = work.epoch ++ work.repairs;
        hdr.top_out = { rest[31:12], class, (bit<1>)(below == 0), work.ttl - 1 };
        hdr.ethernet.ether_type = MPLS;
    }
}

control WriteIp(inout Headers hdr, in bit<8> ttl) {
    apply {
        if (hdr.ipv4.isValid()) {
            // RFC 1624, equation 3.
            bit<32> sum = (bit<32>)~hdr.ipv4.checksum + (bit<32>)~(hdr.ipv4.ttl ++ 8w0)
                + (bit<32>)(ttl ++ 8w0);
            sum = (sum & 0xffff) + (sum >> 16);
            hdr.ipv4.checksum = ~(bit<16>)(sum + (sum >> 16));
            hdr.ipv4.ttl = ttl;
            hdr.ethernet.ether_type = IPV4;
        } else {
            hdr.ipv6.hop_limit = ttl;
            hdr.ethernet.ether_type = IPV6;
        }
    }
}

// Drops a packet that `port_out` has no room for, once it has its labels.
control CheckSize(inout Work work, in standard_metadata_t standard) {
    apply {
        bit<32> mtu;
        mtus.read(mtu, (bit<32>)work.port_out);
        work.room = mtu - ((bit<32>)work.depth << 2);
        if (mtu != 0 && standard.packet_length - 14 - ((bit<32>)work.depth_in << 2) > work.room) {
            work.report = Reason.TOO_BIG;
            DROP_AS(TOO_BIG);
        }
    }
}

// Settles where a packet goes that has run out of labels, or of paths.
control ChooseIpExit(inout Work work, in standard_metadata_t standard) {
    @name(".deliver")
    action deliver(Port port) {
        work.port_out = port;
    }

    @name(".hosts")
    table hosts {
        key = {
            work.slot: exact @name("slot");
            work.version: exact @name("version");
            work.destination: exact @name("destination");
        }
        actions = { deliver; }
        size = 2048;
    }

    apply {
        if (work.step != Step.LOOK_UP) {
            if (work.ttl <= 1) {
                work.report = Reason.NONE;
                work.step = Step.EXPIRE;
            } else {
                events.count(Event.TO_IGP);
                work.step = Step.TO_KERNEL;
            }
        } else if (work.version != 4 && work.version != 6) {
            DROP_AS(NOT_IP);
        } else if (work.is_whole_ip == 0) {
            DROP_AS(TRUNCATED);
        } else if (hosts.apply().hit) {
            PortSet live;
            Mac host_mac;
            live_ports.read(live, TRUSTED);
            peer_macs.read(host_mac, (bit<32>)work.port_out);
            if (live & ONLY(work.port_out) == 0) {
                DROP_AS(NO_PATH);
            } else if (work.ttl <= 1 || work.ip_ttl <= 1) {
                work.step = Step.EXPIRE;
            } else {
                // The kernel finds the host's MAC address, which the agent then reports.
                work.step = host_mac == 0 ? Step.TO_KERNEL : Step.TO_HOST;
                CheckSize.apply(work, standard);
                if (work.step != Step.DROP) {
                    events.count(Event.DELIVERED);
                }
            }
        } else if (work.lookups == 0) {
            // From a host to one of our own prefixes: the kernel has this very frame.
            work.step = Step.DONE;
        } else {
            events.count(Event.TO_KERNEL);
            work.step = Step.TO_KERNEL;
        }
    }
}

control Leave(inout Headers hdr, inout Work work, inout standard_metadata_t standard) {
    Depth most_labels = 0;
    Port interface = 0;

    // A neighbour on a LAN has a port of its own, and shares its interface.
    @name(".limit_depth")
    action limit_depth(Depth depth, Port wire) {
        most_labels = depth;
        interface = wire;
    }

    @name(".depth_limits")
    table depth_limits {
        key = {
            work.slot: exact @name("slot");
            work.port_out: exact @name("port");
        }
        actions = { limit_depth; }
        size = 2 * PORTS;
    }

    action transmit() {
        hdr.labels_in.pop_front(MAX_DEPTH);
        standard.egress_spec = work.port_out;
        sent.count((bit<32>)work.port_out * DEPTH_CHANGES
                   + (bit<32>)(MAX_DEPTH + work.depth - work.depth_in));
    }

    action address_to_peer() {
        own_macs.read(hdr.ethernet.source, (bit<32>)work.port_out);
        peer_macs.read(hdr.ethernet.destination, (bit<32>)work.port_out);
    }

    apply {
        if (work.step == Step.SEND) {
            depth_limits.apply();
            if (work.depth > most_labels) {
                DROP_AS(TOO_DEEP);
            } else if (work.ttl <= 1) {
                work.step = Step.EXPIRE;
            } else {
                CheckSize.apply(work, standard);
            }
        }
        if (work.step == Step.SEND) {
            Mac sender = hdr.ethernet.source;
            WriteLabels.apply(hdr, work);
            address_to_peer();
            transmit();
            standard.egress_spec = interface;
            if (work.is_repaired == 1) {
                repaired.count((bit<32>)work.avoided);
            }
            if (work.took_advice == 1) {
                events.count(Event.DETOURED);
            }
            if (work.detoured == 1 && work.cuts_u_turns == 1 && work.depth_in == 1 && work.depth > 1
                && work.keep_waypoints == 0 && hdr.ethernet.destination == sender) {
                work.report = Reason.U_TURN;
            }
            return;
        }
        // Only the label rules count lookups, so the other drops of a frame are final. A suspect
        // port comes before a route that the kernel may not have.
        if (work.step == Step.LAST_RUNGS
            || work.step == Step.DROP && work.lookups > 0 && work.reason != Drop.TOO_BIG) {
            ConsiderSuspects.apply(work);
        }
        if (work.step == Step.LOOK_UP || work.step == Step.LAST_RUNGS || work.step == Step.TO_IGP) {
            ChooseIpExit.apply(work, standard);
        }

        if (work.ttl < work.ip_ttl && work.depth_in > 0) {
            work.ip_ttl = work.ttl;
        }
        if (work.step == Step.TO_HOST) {
            work.ip_ttl = work.ip_ttl - 1;
            address_to_peer();
        } else if (work.step == Step.TO_KERNEL) {
            work.depth = 0;
            work.port_out = CONTROL_PORT;
            hdr.ethernet.destination = CONTROL_MAC;
        } else if (work.step == Step.LOOP_ECHO) {
            events.count(Event.PROBE_LOOPED);
            Mac own_mac = hdr.ethernet.destination;
            hdr.ethernet.destination = hdr.ethernet.source;
            hdr.ethernet.source = own_mac;
            WriteIp.apply(hdr, 254);
            // As on XDP, a probe does not count as sent.
            standard.egress_spec = work.port_in;
            return;
        } else {
            if (work.step == Step.EXPIRE) {
                hdr.expired = { CONTROL_MAC, hdr.ethernet.source, CONTROL, (bit<16>)work.port_in };
                standard.egress_spec = CONTROL_PORT;
                DROP_AS(TTL_EXPIRED);
            }
            if (work.step == Step.DROP) {
                drops.count((bit<32>)(bit<8>)work.reason);
                // The agent answers a host with an ICMP error, and tells a router to stop.
                if (work.reason == Drop.NO_PATH
                    && (work.depth_in == 0 || work.sends_failure_messages == 1)) {
                    work.report = Reason.NO_PATH;
                }
            }
            return;
        }
        WriteIp.apply(hdr, work.ip_ttl);
        transmit();
    }
}
