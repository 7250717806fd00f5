//! Brings each route that is in doubt up to date.

use std::time::{Duration, Instant};

use super::table::{Handling, Installed, Presence};
use super::wanted::{Alike, Wanted};
use super::{Change, Routing};
use crate::Unprotected;
use crate::groups::{Destination, GroupId, Identity};
use crate::kernel::{Key, Route, Target};

/// The kernel may tell of a route's end before the lost carrier that is its cause.
const GRACE: Duration = Duration::from_millis(20);
/// Routes looked at in one call, so that a large table holds nothing else up.
const BATCH: usize = 2048;

impl Routing {
    /// When [`Self::settle`] next has work, if nothing happens meanwhile.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let has_work = !self.stale.is_empty()
            || self.are_groups_stale
            || self.are_last_resorts_stale
            || self.bgp.reaches.is_in_doubt();
        let waiting = self.waiting.front().map(|&(due, _)| due);
        let later = [waiting, self.review_at, self.groups.next_due(), self.bgp.next_due()];
        later.into_iter().flatten().chain(has_work.then_some(now)).min()
    }

    /// Does some of the work that is due.
    pub fn settle(&mut self, now: Instant) -> Vec<Change> {
        while let Some((_, key)) = self.waiting.pop_front_if(|(due, _)| now >= *due) {
            if let Some(old) = self.table.get(key).filter(|it| it.presence == Presence::JustGone) {
                self.record(now, key, Some(Installed { presence: Presence::Gone, ..old }));
                self.stale.note(key);
            }
        }
        self.review(now);
        // The daemon is about to hear of a dead port, and to remove its routes.
        self.settle_last_resorts();
        let (was_complete, entries, groups) =
            (self.is_complete(), self.table.len(), self.groups.len());
        let (mut alike, had_work) = (Alike::default(), !self.stale.is_empty());
        for _ in 0..BATCH {
            let Some(key) = self.stale.pop() else { break };
            let wanted = self.wanted(key, &mut alike);
            self.settle_route(now, key, wanted);
        }
        if self.table.len() < entries {
            self.stale.doubt(self.left_out.keys().take(entries - self.table.len()));
        }
        if self.groups.len() < groups {
            self.stale.doubt(self.without_group.keys());
        }
        if self.has_lost_next_hops {
            self.has_lost_next_hops = self.groups.iter().any(|it| it.1.group.has_lost_next_hop());
        }
        if self.is_complete() != was_complete {
            self.stale.doubt(self.table.iter().map(|(key, _)| key));
        }
        if self.stale.is_empty() {
            self.trust_returned_ports();
        }
        if had_work && !self.held.is_empty() {
            self.plan_review(now);
        }
        self.changes
            .extend(std::iter::from_fn(|| self.resolutions.next_question()).map(Change::Resolve));
        self.changes
            .extend(std::iter::from_fn(|| self.groups.take_expired(now)).map(Change::GroupGone));
        std::mem::take(&mut self.changes)
    }

    fn settle_route(&mut self, now: Instant, key: Key, wanted: Wanted) {
        self.left_out.remove(key);
        self.without_group.remove(key);
        if let Some(kept) = self.kept(now, key, &wanted) {
            self.held.insert(key, ());
            self.record(now, key, Some(kept));
        } else {
            self.held.remove(key);
            let installed = match wanted {
                Wanted::Nothing => None,
                _ if !self.has_room_for(key) => {
                    // Labels are matched exactly, so one that is missing misleads nobody.
                    self.left_out.extend(matches!(key, Key::Prefix { .. }).then_some(key));
                    None
                }
                Wanted::Plain(handling) => {
                    Some(Installed::new(handling, self.origin_of(key, None)))
                }
                Wanted::Group(identity) => {
                    let handling = self.join(key, &identity).map(Handling::Group);
                    let handling = handling.unwrap_or_else(|| {
                        self.without_group.insert(key, ());
                        self.left_to_kernel(key, Some(Unprotected::NoRoom))
                    });
                    Some(Installed::new(handling, self.origin_of(key, Some(&identity))))
                }
            };
            self.install(now, key, installed);
        }
        self.settle_own_routes(now, key);
    }

    /// What the table has for a route that keeps its group.
    fn kept(&mut self, now: Instant, key: Key, wanted: &Wanted) -> Option<Installed> {
        let old = self.table.get(key)?;
        let (record, is_gone) = (self.groups.get(old.group()?)?, matches!(wanted, Wanted::Nothing));
        let is_held = self.is_held(now, key, record, wanted);
        let is_recursive = matches!(record.identity.destination, Destination::Recursive(_));
        if is_recursive && !is_gone && old.presence != Presence::Present {
            self.last_return = Some(now);
        }
        let group = &record.group;
        let may_be_held = group.backups.is_ok() && (group.follows_igp || group.follows_bgp);
        let presence = match (is_gone, is_held, old.presence) {
            (false, true, _) => Presence::Present,
            (true, true, _) => Presence::Gone,
            (true, false, Presence::Present) if may_be_held => {
                self.waiting.push_back((now + GRACE, key));
                Presence::JustGone
            }
            (true, false, Presence::JustGone) => Presence::JustGone,
            _ => return None,
        };
        Some(Installed { presence, ..old })
    }

    fn has_room_for(&self, key: Key) -> bool {
        let labels = self.table.label_count();
        let has_room = match key {
            Key::Label(_) => labels < self.settings.max_groups,
            Key::Prefix { .. } => self.table.len() - labels < self.settings.max_routes,
        };
        has_room || self.table.get(key).is_some()
    }

    fn join(&mut self, key: Key, identity: &Identity) -> Option<GroupId> {
        let id = self.groups.find(identity).or_else(|| self.add_group(identity.clone()))?;
        let is_classic = |route: &Route| matches!(route.target, Target::NextHops(_));
        let group = &self.groups.get(id)?.group;
        let outlives_carrier = group.is_carried || self.fib.best(key).is_some_and(is_classic);
        let may_be_repaired = group.follows_igp || group.backups.is_ok();
        if outlives_carrier && may_be_repaired && matches!(key, Key::Prefix { .. }) {
            let neighbours = identity.kernels_ports().filter_map(|port| self.neighbours.get(port));
            let new = neighbours
                .filter(|it| !it.is_excluded)
                .map(|it| it.adjacency.ifindex)
                .filter(|&it| self.keeps_neighbours.insert(it));
            self.changes.extend(new.map(|ifindex| Change::KeepNeighbours { ifindex }));
        }
        Some(id)
    }

    fn install(&mut self, now: Instant, key: Key, new: Option<Installed>) {
        let old = self.table.get(key);
        let entry = new.map(|it| it.entry());
        let lacks_standby = old.is_some_and(|old| old.lacks_standby && Some(old.entry()) == entry);
        self.record(now, key, new.map(|new| Installed { lacks_standby, ..new }));
        if new.is_none() {
            // The route goes before the entry that gives its packets their labels.
            self.settle_own_routes(now, key);
        }
        if old.map(|it| it.entry()) != entry {
            self.changes.push(Change::Entry(key, entry));
        }
    }
}
