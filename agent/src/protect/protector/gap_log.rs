//! Logs why routes have no backup. Only a new reason is logged, or a busy table would fill the log.

use std::collections::BTreeSet;
use std::time::Instant;

use sidestep_routing::{Gap, Routing, Unprotected};

/// A look goes over every route, so the next one waits this many times as long as it took.
const REST_FACTOR: u32 = 200;

#[derive(Default)]
pub(super) struct GapLog {
    /// The version of the rules at the last look, and the reasons that were found then.
    version: u64,
    reasons: BTreeSet<Unprotected>,
    next_look: Option<Instant>,
}

impl GapLog {
    pub(super) fn follow(&mut self, now: Instant, routing: &Routing, version: u64) {
        if self.version == version || self.next_look.is_some_and(|due| now < due) {
            return;
        }
        let started = Instant::now();
        let gaps = routing.gaps();
        let known = std::mem::replace(&mut self.reasons, gaps.keys().copied().collect());
        let new = gaps.into_iter().filter(|(reason, _)| !known.contains(reason));
        for (reason, Gap { first, count }) in new {
            match count - 1 {
                0 => tracing::info!("{first} has no backup: {reason}"),
                more => tracing::info!("{first} has no backup, nor have {more} more: {reason}"),
            }
        }
        self.version = version;
        self.next_look = Some(now + REST_FACTOR * started.elapsed());
    }
}
