// Follows one label rule, and the failover table if that leads to a dead port.

const bit<4> MAX_LOOKUPS = 8;
const bit<2> MAX_REPAIRS = 3;
// Above every depth, so that no repair matches.
const Depth NO_REPAIR = 255;
// Added to a 16-bit hash, to set it above every tag.
const bit<24> BY_HASH = 0x10000;

#define MIX(hash, word) hash = (hash ^ (word)) * 0x9e3779b1; hash = hash ^ hash >> 15

control LookUp(inout Work work) {
    Label top;
    PortSet live;
    bit<32> salted = 0;

    // What the label's rule says.
    bit<256> group = 0;
    bit<8> group_size = 0;
    PortSet group_members = 0;
    // 1 for an adjacency, whose label comes off if its port is usable.
    Depth own_labels = 0;
    bit<4> adjacency_tag = 0;
    Stack new_labels = 0;
    Depth new_depth = 0;
    bit<1> hides_egress = 0;
    bit<1> is_for_every_flow = 0;
    // The node SID of another exit, or 0.
    Label fallback = 0;

    // What the failover table is asked. BMv2 reads back a range that was left out as if it had
    // been given, unless its field is a whole number of bytes.
    bit<24> choice = 0;
    Depth depth_to_repair = 0;

    // `ports` has a port in each 16 bits, the first lowest.
    @name(".continue_on")
    action continue_on(bit<256> ports, bit<8> count, PortSet members, Label other_exit) {
        fallback = other_exit;
        group = ports;
        group_size = count;
        group_members = members;
    }

    @name(".pop")
    action pop(Label other_exit) {
        fallback = other_exit;
    }

    // The ports toward hosts that may lead to the destination.
    @name(".leads_out_by")
    action leads_out_by(PortSet ports) {
        group_members = ports;
    }

    @name(".exits")
    table exits {
        key = {
            work.slot: exact @name("slot");
            work.version: exact @name("version");
            work.destination: lpm @name("destination");
        }
        actions = { leads_out_by; }
        size = 4096;
    }

    // `tag` is the backup tag plus one, or 0.
    @name(".adjacency")
    action adjacency(Port port, bit<4> tag) {
        work.port_out = port;
        own_labels = 1;
        adjacency_tag = tag;
    }

    @name(".binding")
    action binding(Stack labels, Depth depth) {
        new_labels = labels;
        new_depth = depth;
    }

    @name(".label_rules")
    table label_rules {
        key = {
            work.slot: exact @name("slot");
            top: exact @name("label");
        }
        actions = { continue_on; pop; adjacency; binding; }
        size = 16384;
    }

    // Each router stirs in its own SID, or the next one would split its flows no further.
    @name(".hash_flow")
    action hash_flow(Label sid) {
        MIX(salted, FOLD(work.source));
        MIX(salted, FOLD(work.destination));
        MIX(salted, work.transport_ports);
        MIX(salted, (bit<32>)sid);
        MIX(salted, 0);
    }

    @name(".salt")
    table salt {
        key = { work.slot: exact @name("slot"); }
        actions = { hash_flow; }
        size = 2;
    }

    // With a depth of 0 this is an equal-cost next hop, which is no repair.
    @name(".take")
    action take(Port port, Stack labels, Depth depth, bit<1> folds_egress, bit<1> by_flow) {
        work.is_repaired = 1;
        work.avoided = work.port_out;
        work.port_out = port;
        work.step = Step.SEND;
        new_labels = labels;
        new_depth = depth;
        hides_egress = folds_egress;
        is_for_every_flow = ~by_flow;
    }

    // An entry matches while its alternative is usable. Those for the choice of a tag or of the
    // hash come first, and then one for each alternative in order.
    @name(".failover")
    table failover {
        key = {
            work.slot: exact @name("slot");
            work.port_out: exact @name("dead_port");
            top: exact @name("label");
            live: ternary @name("live_ports");
            choice: range @name("choice");
            depth_to_repair: range @name("depth");
        }
        actions = { take; }
        size = 32768;
    }

    action replace_top() {
        Depth below = work.depth - 1;
        work.stack = work.stack & (WORDS_UP(512w1, below) - 1) | WORDS_UP(new_labels, below);
        work.depth = below + new_depth;
    }

    apply {
        top = (Label)WORDS_DOWN(work.stack, work.depth - 1);
        work.lookups = work.lookups + 1;
        live_ports.read(live, (bit<32>)work.takes_suspects);
        Time advice_end;
        advice_ends.read(advice_end, BUCKET_OF(work));
        bool has_advice = work.arrived < advice_end && work.is_whole_ip == 1;

        if (work.lookups > MAX_LOOKUPS) {
            DROP_AS(TOO_MANY_LOOKUPS);
            return;
        }
        switch (label_rules.apply().action_run) {
            continue_on: {
                if (work.tag != 0 && group_members & ONLY(work.tagged_port) != 0) {
                    work.port_out = work.tagged_port;
                    work.step = Step.FAIL_OVER;
                } else {
                    work.tag = 0;
                    work.port_out = (Port)group;
                    work.step = Step.SEND;
                }
            }
            adjacency: {
                // There is no penultimate-hop popping, so a label must be left for the neighbour.
                if (work.depth == 1) {
                    DROP_AS(UNKNOWN_LABEL);
                } else {
                    work.step = Step.SEND;
                }
            }
            binding: {
                // Only a policy that keeps its waypoints folds its destination away.
                if (work.depth == 1) {
                    work.keep_waypoints = 1;
                }
                if (work.depth - 1 + new_depth > MAX_DEPTH) {
                    DROP_AS(TOO_DEEP);
                } else {
                    replace_top();
                }
            }
            pop: {
                work.depth = work.depth - 1;
                if (work.depth == 0 && fallback != 0) {
                    live_ports.read(live, TRUSTED);
                    if (exits.apply().hit && live & group_members == 0) {
                        work.stack = (Stack)fallback;
                        work.depth = 1;
                    }
                }
            }
            default: {
                // RFC 4182 allows an explicit null anywhere in the stack.
                if (top == IPV4_EXPLICIT_NULL || top == IPV6_EXPLICIT_NULL) {
                    work.depth = work.depth - 1;
                } else if (top == ROUTER_ALERT && work.depth > 1) {
                    work.report = Reason.ROUTER_ALERT;
                    work.step = Step.DONE;
                } else if (top < FIRST_LABEL) {
                    DROP_AS(RESERVED_LABEL);
                } else {
                    DROP_AS(UNKNOWN_LABEL);
                }
            }
        }
        if (work.step != Step.SEND && work.step != Step.FAIL_OVER) {
            return;
        }

        // A plain hop, with one live port, is spared the hash.
        if (work.step == Step.SEND && group_size <= 1 && !has_advice
            && live & ONLY(work.port_out) != 0) {
            work.depth = work.depth - own_labels;
            return;
        }
        salt.apply();
        if (work.step == Step.SEND && group_size > 1) {
            bit<8> member = (bit<8>)((salted & 0xffff) * (bit<32>)group_size >> 16);
            work.port_out = (Port)(group >> (member << 4));
        }
        bit<8> said = NO_ADVICE;
        bit<32> cell = 0;
        if (has_advice) {
            ReadAdvice.apply(work, said, cell);
            live = live & ~work.blocked;
        }
        if (work.step == Step.SEND && live & ONLY(work.port_out) != 0) {
            if (work.depth > 1 || work.detoured == 1) {
                work.depth = work.depth - own_labels;
            } else if (said == DETOUR && work.repairs < MAX_REPAIRS) {
                detour_labels.read(work.stack, cell);
                detour_depths.read(work.depth, cell);
                work.repairs = work.repairs + 1;
                work.keep_waypoints = 0;
                work.detoured = 1;
                work.took_advice = 1;
                work.step = Step.LOOK_UP;
            } else if (said == USE_IGP) {
                work.prefers_igp = 1;
            }
            return;
        }
        if (own_labels == 1) {
            work.tag = adjacency_tag;
            work.tagged_port = work.port_out;
        }

        bool holds_course = work.depth == 1 || work.keep_waypoints == 1;
        depth_to_repair = holds_course && work.repairs < MAX_REPAIRS ? work.depth : NO_REPAIR;
        choice = work.tag != 0 && work.depth == 1
            ? (bit<24>)work.tag : BY_HASH + (bit<24>)(salted >> 16);
        if (failover.apply().hit) {
            if (new_depth > 0) {
                if (work.depth == 1) {
                    work.keep_waypoints = hides_egress;
                }
                replace_top();
                work.repairs = work.repairs + 1;
                // Advice moves every flow, so it is given only where every flow is treated alike.
                work.detoured = is_for_every_flow;
            }
        } else if (work.depth == 1 && fallback != 0) {
            work.stack = (Stack)fallback;
            work.step = Step.LOOK_UP;
        } else if (holds_course) {
            work.step = Step.LAST_RUNGS;
        } else {
            // Head for the destination: only the bottom label is left.
            work.depth = 1;
            work.step = Step.LOOK_UP;
        }
    }
}
