//! Learns each of FRR's peers' weight and local preference from one of its prefixes.
//!
//! To ask about every prefix would keep bgpd busy for minutes. A change of policy makes FRR send
//! the peer's paths again, so the same prefix is then asked about again.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use ipnet::IpNet;
use sidestep_routing::bgp::{Event, Peer};

use crate::frr::bgpd::preference;
use crate::trouble::Trouble;

#[derive(Default)]
pub(super) struct Samples {
    /// By peer, and by whether it is for IPv6.
    prefixes: HashMap<(Peer, bool), IpNet>,
    trouble: Trouble,
}

impl Samples {
    /// The peers and prefixes that bgpd should be asked about after these events.
    pub(super) fn due(&mut self, events: &[Event]) -> BTreeSet<(Peer, IpNet)> {
        let mut due = BTreeSet::new();
        for event in events {
            match *event {
                Event::Path(prefix, path) => {
                    let sample =
                        self.prefixes.entry((path.peer, prefix.addr().is_ipv6())).or_insert(prefix);
                    if *sample == prefix {
                        due.insert((path.peer, prefix));
                    }
                }
                Event::Withdrawn { prefix, peer, .. } => {
                    let key = (peer, prefix.addr().is_ipv6());
                    if self.prefixes.get(&key) == Some(&prefix) {
                        self.prefixes.remove(&key);
                        due.remove(&(peer, prefix));
                    }
                }
                Event::PeerDown(peer) => self.prefixes.retain(|(other, _), _| *other != peer),
                Event::Preference { .. } | Event::FeedEnded(_) => {}
            }
        }
        due
    }

    pub(super) fn ask(&mut self, folder: &Path, due: BTreeSet<(Peer, IpNet)>) -> Vec<Event> {
        let answer = |(peer, prefix): (Peer, IpNet)| {
            let answer = preference(folder, prefix, peer.address);
            let preference =
                self.trouble.note("cannot ask bgpd for a peer's preference", answer)??;
            Some(Event::Preference { peer, is_ipv6: prefix.addr().is_ipv6(), preference })
        };
        due.into_iter().filter_map(answer).collect()
    }
}
