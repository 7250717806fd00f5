//! Notices the paths that FRR has left out of its feed because their next hop was not yet resolved.
//!
//! A new session's first paths can arrive before zebra has resolved their next hop. bgpd reports
//! those as withdrawn, and says nothing when they become valid. Only a fresh feed has them.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use sidestep_routing::bgp::{Event, Peer};

/// How long zebra is given before each restart. A prefix that policy denies is reported as
/// withdrawn too, so the restarts must end.
const WAITS: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(4), Duration::from_secs(16)];
/// This is both families of as many peers as a feed may have.
const MOST_STREAMS: usize = 8192;

/// A peer's updates for IPv4, or with `true` for IPv6.
type Stream = (Peer, bool);

/// A stream that began with a withdrawal.
struct Suspect {
    restarts: usize,
    due: Instant,
    /// The present feed has had one of its withdrawals, so only a later feed can clear it.
    has_withdrawn: bool,
}

/// It is handed from a feed that is restarted to the next one.
#[derive(Default)]
pub(super) struct Unresolved {
    cleared: HashSet<Stream>,
    suspects: HashMap<Stream, Suspect>,
}

/// The event's stream, and whether it is a withdrawal.
fn describe(event: &Event) -> Option<(Stream, bool)> {
    match *event {
        Event::Path(prefix, path) => Some(((path.peer, prefix.addr().is_ipv6()), false)),
        Event::Withdrawn { prefix, peer, .. } => Some(((peer, prefix.addr().is_ipv6()), true)),
        _ => None,
    }
}

impl Unresolved {
    pub(super) fn hear(&mut self, now: Instant, events: &[Event]) {
        for alike in events.chunk_by(|a, b| describe(a).is_some() && describe(a) == describe(b)) {
            if let Some((stream, is_withdrawal)) = describe(&alike[0]) {
                self.hear_stream(now, stream, is_withdrawal);
            } else if let Event::PeerDown(peer) = alike[0] {
                for stream in [(peer, false), (peer, true)] {
                    self.cleared.remove(&stream);
                    self.suspects.remove(&stream);
                }
            }
        }
    }

    fn hear_stream(&mut self, now: Instant, stream: Stream, is_withdrawal: bool) {
        let has_room = self.cleared.len() + self.suspects.len() < MOST_STREAMS;
        match self.suspects.get_mut(&stream) {
            Some(suspect) if is_withdrawal || suspect.has_withdrawn => suspect.has_withdrawn = true,
            None if !has_room || self.cleared.contains(&stream) => {}
            None if is_withdrawal => {
                let suspect = Suspect { restarts: 0, due: now + WAITS[0], has_withdrawn: true };
                self.suspects.insert(stream, suspect);
            }
            _ => {
                self.suspects.remove(&stream);
                self.cleared.insert(stream);
            }
        }
    }

    /// When a fresh feed is wanted.
    pub(super) fn due(&self) -> Option<Instant> {
        self.suspects.values().map(|suspect| suspect.due).min()
    }

    pub(super) fn note_restart(&mut self, now: Instant) {
        for (stream, suspect) in std::mem::take(&mut self.suspects) {
            let restarts = suspect.restarts + 1;
            if let Some(&wait) = WAITS.get(restarts) {
                let suspect = Suspect { restarts, due: now + wait, has_withdrawn: false };
                self.suspects.insert(stream, suspect);
            } else {
                self.cleared.insert(stream);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer() -> Peer {
        Peer { address: [10, 0, 1, 1].into(), local_address: [10, 0, 1, 2].into() }
    }

    /// Each feed's updates, where `true` is a withdrawal. Returns the seconds that each feed lasts.
    fn restarts(feeds: &[&[bool]]) -> Vec<Option<u64>> {
        let (mut unresolved, now) = (Unresolved::default(), Instant::now());
        let follow = |updates: &&[bool]| {
            updates.iter().for_each(|&it| unresolved.hear_stream(now, (peer(), false), it));
            let due = unresolved.due();
            unresolved.note_restart(now);
            due.map(|due| (due - now).as_secs())
        };
        feeds.iter().map(follow).collect()
    }

    #[test]
    fn only_a_stream_that_begins_with_a_withdrawal_is_sent_again() {
        assert_eq!(restarts(&[&[false, true], &[true]]), [None, None]);
        assert_eq!(restarts(&[&[true, false], &[false, true]]), [Some(1), None]);
        assert_eq!(restarts(&[&[true], &[true, false], &[false]]), [Some(1), Some(4), None]);
    }

    #[test]
    fn a_peer_whose_prefixes_are_all_denied_costs_three_restarts() {
        let lasted = restarts(&[&[true], &[], &[true], &[true]]);
        assert_eq!(lasted, [Some(1), Some(4), Some(16), None]);
    }

    #[test]
    fn each_session_is_judged_anew() {
        let (mut unresolved, now) = (Unresolved::default(), Instant::now());
        unresolved.hear_stream(now, (peer(), false), false);
        let prefix = "192.0.2.0/24".parse().unwrap();
        let withdrawal = Event::Withdrawn { prefix, peer: peer(), id: 0 };
        unresolved.hear(now, &[Event::PeerDown(peer()), withdrawal]);
        assert_eq!(unresolved.due(), Some(now + WAITS[0]));
    }
}
