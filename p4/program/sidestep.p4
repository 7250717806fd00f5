// Sidestep's forwarding program for BMv2. The planner's reference interpreter is its specification.
//
// One pass makes one label lookup, which is all that a push, a plain hop, a repair or a delivery
// needs. A packet that needs another is resubmitted. The frame is untouched until it leaves.

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "work.p4"
#include "state.p4"
#include "parser.p4"
#include "orders.p4"
#include "receive.p4"
#include "advice.p4"
#include "rules.p4"
#include "ladder.p4"
#include "send.p4"
#include "reports.p4"

control Forward(inout Headers hdr, inout Work work, inout standard_metadata_t standard) {
    apply {
        // The kernel has its own copy of each frame, so leaving one to it means dropping ours.
        mark_to_drop(standard);
        work.report = Reason.NONE;
        work.wants_route = 0;
        if (work.lookups == 0) {
            Receive.apply(hdr, work, standard);
        } else {
            work.step = Step.LOOK_UP;
        }
        if (work.step == Step.LOOK_UP && work.depth > 0) {
            LookUp.apply(work);
        }
        bool needs_another_pass = work.step == Step.LOOK_UP && work.depth > 0;
        if (!needs_another_pass && work.step != Step.DONE) {
            if (work.step == Step.LOOK_UP || work.step == Step.LAST_RUNGS
                || work.detoured == 1 || work.prefers_igp == 1) {
                Ladder.apply(hdr, work);
            }
            Leave.apply(hdr, work, standard);
        }
        if (work.report != Reason.NONE || work.wants_route == 1) {
            CopyToAgent.apply(work);
        }
        if (needs_another_pass || work.step == Step.START_AGAIN) {
            resubmit_preserving_field_list(KEPT);
        }
    }
}

// The IPv4 checksum is adjusted where the TTL changes.
control NoChecksum(inout Headers hdr, inout Work work) {
    apply {}
}

V1Switch(Parse(), NoChecksum(), Forward(), WriteReport(), NoChecksum(), Deparse()) main;
