//! The stages of taking over from an earlier agent.

use std::time::{Duration, Instant};

/// An earlier agent's programs go on until the daemon has answered, or this long.
pub(super) const WAIT_FOR_DAEMON: Duration = Duration::from_secs(5);
/// And then until the neighbours' MAC addresses are known, or this long.
pub(super) const WAIT_FOR_NEIGHBOURS: Duration = Duration::from_secs(1);

/// How far the agent has taken over from whatever ran before it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// It changes nothing, and waits for the daemon until then.
    Learning {
        until: Instant,
    },
    FindingNeighbours {
        until: Instant,
    },
    /// It fills its maps, which no program reads yet.
    Filling,
    Draining {
        until: Instant,
    },
    Running,
}
