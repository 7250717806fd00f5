//! Decides when to end one of FRR's feeds, so that bgpd starts it afresh.
//!
//! When a peer goes, bgpd queues an update for each of its paths, and then discards only one of
//! those at each wake-up. Other peers' updates wait behind them. If a peer with a full table
//! returns, that queue also slows bgpd to a thousand updates a second. The end of the
//! connection empties it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use sidestep_routing::bgp::{Event, Peer};

/// bgpd and zebra need about this long to remove a path. Sending it again takes a sixth of that.
const FOR_EACH_PATH: Duration = Duration::from_micros(25);
const LEAST_WAIT: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A shorter queue does not slow bgpd.
const MANY_PATHS: u32 = 1 << 16;

pub(super) struct Restart {
    began: Instant,
    announcements: HashMap<Peer, u32>,
    /// The peers that have gone, and had many paths.
    large_and_gone: Vec<Peer>,
    pub due: Option<Instant>,
}

fn wait_for(paths: u32) -> Duration {
    (LEAST_WAIT + FOR_EACH_PATH * paths).min(LONGEST_WAIT)
}

fn speaker(event: &Event) -> Option<Peer> {
    match event {
        Event::Path(_, path) => Some(path.peer),
        Event::Withdrawn { peer, .. } => Some(*peer),
        _ => None,
    }
}

impl Restart {
    pub(super) fn new(now: Instant) -> Self {
        Self { began: now, announcements: HashMap::new(), large_and_gone: Vec::new(), due: None }
    }

    pub(super) fn hear(&mut self, now: Instant, events: &[Event]) {
        for alike in events.chunk_by(|a, b| speaker(a).is_some() && speaker(a) == speaker(b)) {
            match (speaker(&alike[0]), &alike[0]) {
                (Some(peer), _) if self.large_and_gone.contains(&peer) => self.due = Some(now),
                (Some(peer), _) => {
                    let count = self.announcements.entry(peer).or_default();
                    *count = count.saturating_add(alike.len() as u32);
                }
                (None, Event::PeerDown(peer)) => self.lose(now, *peer),
                (None, _) => {}
            }
        }
    }

    /// A young feed is not restarted, so that a peer that flaps does not keep bgpd sending its table.
    pub(super) fn earliest(&self) -> Instant {
        let all = self.announcements.values().fold(0, |all: u32, &it| all.saturating_add(it));
        self.began + wait_for(all)
    }

    /// Schedules the restart for when bgpd has converged.
    fn lose(&mut self, now: Instant, peer: Peer) {
        let earliest = self.earliest();
        let Some(paths) = self.announcements.remove(&peer) else { return };
        if paths >= MANY_PATHS {
            self.large_and_gone.push(peer);
        }
        self.due.get_or_insert((now + wait_for(paths)).max(earliest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(number: u8) -> Peer {
        Peer { address: [10, 0, number, 1].into(), local_address: [10, 0, number, 2].into() }
    }

    fn updates(number: u8, count: usize) -> Vec<Event> {
        let prefix = "192.0.2.0/24".parse().unwrap();
        vec![Event::Withdrawn { prefix, peer: peer(number), id: 0 }; count]
    }

    #[test]
    fn a_feed_restarts_after_convergence_and_at_once_if_a_large_peer_returns() {
        let (began, second) = (Instant::now(), Duration::from_secs(1));
        let mut restart = Restart::new(began);
        restart.hear(began, &[updates(1, 72_000), updates(2, 80_000)].concat());
        restart.hear(began, &[Event::PeerDown(peer(3))]);
        assert_eq!(restart.due, None, "a peer with no paths leaves nothing in the queue");
        restart.hear(began + 10 * second, &[Event::PeerDown(peer(1))]);
        restart.hear(began + 11 * second, &updates(2, 1));
        assert_eq!(restart.due, Some(began + 12 * second));
        restart.hear(began + 11 * second, &updates(1, 1));
        assert_eq!(restart.due, Some(began + 11 * second));
    }

    #[test]
    fn a_small_peer_that_flaps_waits_for_the_size_of_the_whole_feed() {
        let began = Instant::now();
        let mut restart = Restart::new(began);
        let flap = [updates(1, 1), vec![Event::PeerDown(peer(1))], updates(1, 1)].concat();
        restart.hear(began, &[updates(2, 71_999), flap].concat());
        assert_eq!(restart.due, Some(began + Duration::from_secs(2)));
    }
}
