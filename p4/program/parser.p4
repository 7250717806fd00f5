// Reads and writes frames. An error only stops the parser: what it has not set says what is amiss.

parser Parse(packet_in frame, out Headers hdr, inout Work work,
             inout standard_metadata_t standard) {
    state start {
        frame.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            MPLS: label;
            IPV4: ip;
            IPV6: ip;
            CONTROL: from_agent;
            default: accept;
        }
    }

    state from_agent {
        transition select(frame.lookahead<bit<7>>()) {
            SET_PORT: port_order;
            default: order;
        }
    }

    state port_order {
        frame.extract(hdr.port_order);
        transition accept;
    }

    state order {
        frame.extract(hdr.order);
        transition select(hdr.order.kind) {
            SET_MTU: mtu_order;
            SET_ADVICE: advice_order;
            SET_ROUTE: route_order;
            default: accept;
        }
    }

    state mtu_order {
        frame.extract(hdr.mtu_order);
        transition accept;
    }

    state advice_order {
        frame.extract(hdr.advice_order);
        transition accept;
    }

    state route_order {
        frame.extract(hdr.route_order);
        transition accept;
    }

    state label {
        frame.extract(hdr.labels_in.next);
        work.stack_in = work.stack_in << 32 | (Stack)hdr.labels_in.last.label;
        work.depth_in = work.depth_in + 1;
        work.has_bottom = hdr.labels_in.last.is_bottom;
        work.bottom_class = hdr.labels_in.last.class;
        transition select(work.has_bottom, work.depth_in) {
            (1, _): ip;
            (0, MAX_DEPTH): accept;
            default: label;
        }
    }

    state ip {
        work.version = frame.lookahead<bit<4>>();
        transition select(work.version) {
            4: ipv4;
            6: ipv6;
            default: accept;
        }
    }

    state ipv4 {
        frame.extract(hdr.ipv4);
        verify(hdr.ipv4.header_words >= 5
                   && (bit<16>)hdr.ipv4.header_words << 2 <= hdr.ipv4.length
                   && 14 + ((bit<32>)work.depth_in << 2) + (bit<32>)hdr.ipv4.length
                       <= standard.packet_length,
               error.PacketTooShort);
        work.is_whole_ip = 1;
        work.ip_ttl = hdr.ipv4.ttl;
        work.source = (bit<128>)hdr.ipv4.source << 96;
        work.destination = (bit<128>)hdr.ipv4.destination << 96;
        work.protocol = hdr.ipv4.protocol;
        transition select(hdr.ipv4.header_words) {
            5: ipv4_payload;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        frame.extract(hdr.ipv4_options, (bit<32>)(hdr.ipv4.header_words - 5) << 5);
        transition ipv4_payload;
    }

    // Only a first fragment has ports, and all fragments must take one path.
    state ipv4_payload {
        transition select(hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (0, TCP): transport;
            (0, UDP): transport;
            default: accept;
        }
    }

    state ipv6 {
        frame.extract(hdr.ipv6);
        verify(54 + ((bit<32>)work.depth_in << 2) + (bit<32>)hdr.ipv6.payload_length
                   <= standard.packet_length,
               error.PacketTooShort);
        work.is_whole_ip = 1;
        work.ip_ttl = hdr.ipv6.hop_limit;
        work.source = hdr.ipv6.source;
        work.destination = hdr.ipv6.destination;
        work.protocol = hdr.ipv6.next_header;
        transition select(hdr.ipv6.next_header) {
            TCP: transport;
            UDP: transport;
            default: accept;
        }
    }

    state transport {
        work.transport_ports = frame.lookahead<bit<32>>();
        transition accept;
    }
}

control Deparse(packet_out frame, in Headers hdr) {
    apply {
        frame.emit(hdr);
    }
}
