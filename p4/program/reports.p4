// Copies of frames for the agent, which does what a switch cannot.

// The backend makes this session, whose one port is CONTROL_PORT.
const bit<32> TO_AGENT = 1;
// BMv2's `instance_type` of a frame that is no copy, and of a copy that was made on its way out.
const bit<32> ORIGINAL = 0;
const bit<32> EGRESS_CLONE = 2;

// For each reason: 1,000 reports a second, in bursts of up to 32.
const Time REPORT_INTERVAL = 1000;
const Time REPORT_BURST = 32;
// A switch is busy once frames wait this long in it. It says so at most once in that time.
const Time LONG_WAIT = 5000;

control CopyToAgent(inout Work work) {
    apply {
        // The agent forwards these two kinds, so it needs every frame.
        if (work.report != Reason.TOO_BIG && work.report != Reason.ROUTER_ALERT) {
            // The generic cell rate algorithm.
            Time paid_until;
            reports_paid_until.read(paid_until, (bit<32>)(bit<8>)work.report);
            if (paid_until >= work.arrived + REPORT_INTERVAL * REPORT_BURST) {
                return;
            }
            if (paid_until < work.arrived) {
                paid_until = work.arrived;
            }
            reports_paid_until.write((bit<32>)(bit<8>)work.report, paid_until + REPORT_INTERVAL);
        }
        events.count(Event.TO_AGENT);
        clone_preserving_field_list(CloneType.I2E, TO_AGENT, KEPT);
    }
}

control WriteReport(inout Headers hdr, inout Work work, inout standard_metadata_t standard) {
    apply {
        if (standard.instance_type != ORIGINAL) {
            if (standard.instance_type == EGRESS_CLONE) {
                work.report = Reason.BUSY;
                work.wants_route = 0;
            }
            hdr.report = {
                REPORT_MAC, SWITCH_MAC, CONTROL, (bit<16>)work.port_in,
                (bit<8>)work.report, (bit<8>)work.wants_route, work.room
            };
        } else if (standard.egress_global_timestamp > work.arrived + LONG_WAIT) {
            // BMv2 has one queue for all that it receives, so the neighbours' probes wait too.
            // The agent returns them itself for as long as it hears this.
            Time due;
            reports_paid_until.read(due, (bit<32>)(bit<8>)Reason.BUSY);
            if (standard.egress_global_timestamp >= due) {
                due = standard.egress_global_timestamp + LONG_WAIT;
                reports_paid_until.write((bit<32>)(bit<8>)Reason.BUSY, due);
                clone_preserving_field_list(CloneType.E2E, TO_AGENT, KEPT);
            }
        }
    }
}
