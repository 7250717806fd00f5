//! Probes a host that has a second router. A host returns no echo, but every host answers ARP.
//!
//! An ARP request has no room for a number, so one answer counts for all open requests. These
//! probes therefore find silence, but not loss.

use std::collections::VecDeque;
use std::time::Duration;

use sidestep_linux::Mac;

use crate::arp;

/// While a host does not answer, its MAC address may have changed.
const BROADCAST_EVERY: Duration = Duration::from_millis(500);
/// A host's link is short, so a probe that is this many intervals old has been lost.
const MOST_OPEN: usize = 8;

#[derive(Default)]
pub(super) struct HostProbe {
    /// This is known once the host has answered.
    pub mac: Option<Mac>,
    /// The number and time of each probe.
    open: VecDeque<(u16, Duration)>,
    next_broadcast: Duration,
}

impl HostProbe {
    pub(super) fn broadcast_if_due(&mut self, now: Duration) -> Option<Mac> {
        if now < self.next_broadcast {
            return None;
        }
        self.next_broadcast = now + BROADCAST_EVERY;
        Some(arp::BROADCAST)
    }

    pub(super) fn note_sent(&mut self, number: u16, now: Duration) {
        if self.open.len() == MOST_OPEN {
            self.open.pop_front();
        }
        self.open.push_back((number, now));
    }

    /// The probes that an answer stands for, each with the time at which it would have come back.
    pub(super) fn answered(&mut self, now: Duration) -> impl Iterator<Item = (u16, Duration)> {
        let round_trip = self.open.back().map_or(Duration::ZERO, |last| now.saturating_sub(last.1));
        self.open.drain(..).map(move |(number, sent)| (number, sent + round_trip))
    }
}
