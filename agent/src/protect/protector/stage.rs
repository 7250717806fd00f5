//! The stages of taking over from an earlier agent, of this release or another, with no packet
//! lost.

use std::time::{Duration, Instant};

/// An earlier agent's programs go on until the daemon has answered, or for this long.
const WAIT_FOR_DAEMON: Duration = Duration::from_secs(5);
/// They then go on until the neighbours' MAC addresses are known, or for this long.
const WAIT_FOR_NEIGHBOURS: Duration = Duration::from_secs(1);
/// After this long, no packet is left on an earlier agent's veths.
const DRAIN: Duration = Duration::from_millis(200);

/// How far the agent has taken over from whatever ran before it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// It changes nothing, and waits for the daemon.
    Learning {
        until: Instant,
    },
    /// It waits for the neighbours' MAC addresses.
    FindingNeighbours {
        until: Instant,
    },
    /// It fills its maps, which no program reads yet.
    Filling,
    /// Its own programs run, and the earlier agent's veths stay for the packets that are on them.
    Draining {
        until: Instant,
    },
    Running,
}

impl Stage {
    pub(super) fn first(now: Instant, has_daemon: bool) -> Self {
        Self::Learning { until: if has_daemon { now + WAIT_FOR_DAEMON } else { now } }
    }

    pub(super) fn draining(now: Instant) -> Self {
        Self::Draining { until: now + DRAIN }
    }

    pub(super) fn is_learning(self) -> bool {
        matches!(self, Self::Learning { .. })
    }

    /// Whether it is still too early to fill the maps.
    pub(super) fn is_waiting(self) -> bool {
        matches!(self, Self::Learning { .. } | Self::FindingNeighbours { .. })
    }

    pub(super) fn has_taken_over(self) -> bool {
        matches!(self, Self::Draining { .. } | Self::Running)
    }

    pub(super) fn note_daemon_answered(&mut self, now: Instant) {
        if self.is_learning() {
            *self = Self::FindingNeighbours { until: now + WAIT_FOR_NEIGHBOURS };
        }
    }

    /// Ends a wait that is over. Returns whether the earlier agent's veths have just drained.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        are_neighbours_known: impl FnOnce() -> bool,
    ) -> bool {
        match *self {
            Self::Learning { until } if now >= until => *self = Self::Filling,
            Self::FindingNeighbours { until } if now >= until || are_neighbours_known() => {
                *self = Self::Filling
            }
            Self::Draining { until } if now >= until => {
                *self = Self::Running;
                return true;
            }
            _ => {}
        }
        false
    }
}
