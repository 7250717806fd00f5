//! A model connection between a controller and an agent, and the time that messages take on it.

use std::time::Duration;

use sidestep_planner::topology::RouterId;

use crate::core::{Claim, SessionId, Step, Time};

pub(super) const LONGEST_LATENCY: Duration = Duration::from_millis(60);

pub(super) struct Connection {
    pub controller: usize,
    pub session: SessionId,
    pub router: RouterId,
    pub claim: Option<Claim>,
    pub is_open: bool,
    pub is_granted: bool,
    pub version: u64,
    /// When the last request, and the last answer, arrive. None overtakes another.
    pub last_request: Time,
    pub last_answer: Time,
}

#[derive(Debug)]
pub(super) enum Request {
    Open,
    Take(Step),
    /// It is sent again and again, while the session is open.
    Poll,
    Release,
}

impl Connection {
    /// When a request that is sent now arrives.
    pub(super) fn request_arrives(&mut self, now: Time, random: &mut fastrand::Rng) -> Time {
        self.last_request = self.last_request.max(now + latency(random));
        self.last_request
    }

    /// When an answer that is sent now arrives.
    pub(super) fn answer_arrives(&mut self, now: Time, random: &mut fastrand::Rng) -> Time {
        self.last_answer = self.last_answer.max(now + latency(random));
        self.last_answer
    }
}

/// Most messages take a few milliseconds, and some far longer.
fn latency(random: &mut fastrand::Rng) -> Duration {
    let most = if random.u8(..8) == 0 { LONGEST_LATENCY.as_micros() as u64 } else { 4_000 };
    Duration::from_micros(random.u64(100..most))
}
