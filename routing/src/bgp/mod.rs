//! BGP's paths after policy, as the daemon's BMP feed describes them.

mod choice;
mod path;
mod reach;

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

pub(crate) use self::choice::Choice;
use self::choice::Rated;
pub use self::path::{Path, Peer, Preference};
use self::reach::Reaches;
pub(crate) use self::reach::{Reach, Surroundings};
use crate::kernel::{Key, NextHop};
use crate::shared_map::{SharedMap, ValueId};
use crate::stale::Stale;

/// A feed's paths outlive it by this much, which is time for the next to send a full table.
const AFTER_FEED: Duration = Duration::from_secs(30);
const MOST_PATHS_OF_PREFIX: usize = 32;
/// Prefixes with the same paths share them, and those count once.
const MOST_PATHS: usize = 1 << 21;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Path(IpNet, Path),
    Withdrawn { prefix: IpNet, peer: Peer, id: u32 },
    PeerDown(Peer),
    Preference { peer: Peer, is_ipv6: bool, preference: Preference },
    FeedEnded(u32),
}

#[derive(Default)]
pub(crate) struct Bgp {
    paths: SharedMap<Path>,
    /// By peer, and by whether they are for IPv6.
    preferences: HashMap<(Peer, bool), Preference>,
    /// The feeds that have ended, and when their paths go.
    ended: VecDeque<(Instant, u32)>,
    pub reaches: Reaches,
    /// Whether a path has been left out for want of room, since a feed last ended.
    pub has_overflowed: bool,
}

impl Bgp {
    pub(crate) fn prefix_count(&self) -> usize {
        self.paths.len()
    }

    /// An id that is the same for all prefixes whose paths are equal.
    pub(crate) fn likeness(&self, key: Key) -> Option<ValueId> {
        self.paths.id(key)
    }

    pub(crate) fn paths(&self, key: Key) -> &[Path] {
        self.paths.get(key).unwrap_or_default()
    }

    pub(crate) fn has_path(&self, key: Key, next_hop: IpAddr) -> bool {
        self.paths(key).iter().any(|path| path.next_hop == next_hop)
    }

    /// `primaries` are the next hops of the kernel's route. `None` if BGP has no path to the
    /// prefix.
    pub(crate) fn choose(
        &mut self,
        key: Key,
        primaries: &[NextHop],
        surroundings: &Surroundings,
    ) -> Option<Choice> {
        let paths = self.paths.get(key)?;
        let is_ipv6 = !key.is_ipv4();
        paths.iter().for_each(|path| self.reaches.learn(path, surroundings));
        let rated = paths.iter().map(|path| {
            let of_peer = self.preferences.get(&(path.peer, is_ipv6)).copied().unwrap_or_default();
            Rated::new(path, self.reaches.get(path), of_peer)
        });
        Some(Choice::among(&Vec::from_iter(rated), primaries, is_ipv6, surroundings.neighbours))
    }

    pub(crate) fn hear(
        &mut self,
        now: Instant,
        event: Event,
        most_prefixes: usize,
        stale: &mut Stale,
    ) {
        match event {
            Event::Path(prefix, path) => {
                let known = self.paths(Key::main(prefix)).len();
                let has_room = self.paths.item_count() < MOST_PATHS
                    && (known > 0 || self.paths.len() < most_prefixes);
                self.has_overflowed |= !has_room;
                self.replace(prefix, (path.peer, path.id), has_room.then_some(path), stale);
            }
            Event::Withdrawn { prefix, peer, id } => self.replace(prefix, (peer, id), None, stale),
            Event::PeerDown(peer) => {
                self.preferences.retain(|(other, _), _| *other != peer);
                self.remove_paths(|path| path.peer == peer, stale);
            }
            Event::Preference { peer, is_ipv6, preference } => {
                let old = self.preferences.insert((peer, is_ipv6), preference);
                if old.unwrap_or_default() != preference {
                    stale.doubt(self.paths.keys_where(|path| path.peer == peer));
                }
            }
            Event::FeedEnded(feed) => {
                self.ended.push_back((now + AFTER_FEED, feed));
                self.has_overflowed = false;
            }
        }
    }

    fn replace(&mut self, prefix: IpNet, old: (Peer, u32), new: Option<Path>, stale: &mut Stale) {
        let key = Key::main(prefix);
        let others = self.paths(key).iter().filter(|path| (path.peer, path.id) != old);
        let mut paths: Vec<_> = others.copied().chain(new).take(MOST_PATHS_OF_PREFIX).collect();
        paths.sort_by_key(|path| (path.peer, path.id));
        if paths != self.paths(key) {
            self.paths.set(key, Some(paths).filter(|it| !it.is_empty()));
            stale.note(key);
        }
    }

    fn remove_paths(&mut self, is_gone: impl Fn(&Path) -> bool, stale: &mut Stale) {
        self.paths.remove_items(|_| true, is_gone, |key| stale.doubt([key]));
        self.reaches.forget_unused(self.paths.items());
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.ended.front().map(|&(due, _)| due)
    }

    pub(crate) fn age(&mut self, now: Instant, stale: &mut Stale) {
        while let Some((_, feed)) = self.ended.pop_front_if(|(due, _)| now >= *due) {
            self.remove_paths(|path| path.feed == feed, stale);
        }
        if self.reaches.has_grown() {
            self.reaches.forget_unused(self.paths.items());
        }
    }

    /// Works out again how each next hop is reached, if that may have changed. Returns whether it has.
    pub(crate) fn review(&mut self, surroundings: &Surroundings, stale: &mut Stale) -> bool {
        let changed = self.reaches.review(surroundings);
        if !changed.is_empty() {
            stale.doubt(self.paths.keys_where(|path| changed.contains(&path.next_hop)));
        }
        !changed.is_empty()
    }
}
