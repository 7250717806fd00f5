//! Brings each route that is in doubt up to date.

use std::time::{Duration, Instant};

use super::Routing;
use super::wanted::{Alike, Wanted};
use crate::Unprotected;
use crate::change::Change;
use crate::groups::GroupId;
use crate::identity::{Destination, Identity};
use crate::kernel::{Key, Route, Target};
use crate::table::{Handling, Installed, Presence, count_steps};

/// The kernel may tell of a route's end before the lost carrier that is its cause.
const GRACE: Duration = Duration::from_millis(20);
/// One call looks at no more routes than this, so that a large table holds nothing else up.
const BATCH: usize = 2048;

impl Routing {
    /// When [`Self::settle`] next has work, if nothing happens meanwhile.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let has_work = !self.stale.is_empty()
            || self.are_groups_stale
            || self.last_resorts.is_stale()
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
        // These come first: the daemon is about to hear of a dead port, and to remove its routes.
        self.last_resorts.settle(
            &self.groups,
            &self.neighbours,
            &mut self.keeps_neighbours,
            &mut self.changes,
        );
        let was_complete = self.is_complete();
        let had_work = !self.stale.is_empty();
        self.settle_batch(now);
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

    fn settle_batch(&mut self, now: Instant) {
        let (entries, groups) = (self.table.len(), self.groups.len());
        let mut alike = Alike::default();
        for _ in 0..BATCH {
            let Some(key) = self.stale.pop() else { break };
            let wanted = self.wanted(key, &mut alike);
            self.settle_route(now, key, wanted);
        }
        // Routes that found no room are tried again once there is some.
        if self.table.len() < entries {
            self.stale.doubt(self.left_out.keys().take(entries - self.table.len()));
        }
        if self.groups.len() < groups {
            self.stale.doubt(self.without_group.keys());
        }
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
        let record = self.groups.get(old.group()?)?;
        let is_gone = matches!(wanted, Wanted::Nothing);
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

    /// Finds or makes a route's group. `None` if there is no room for another.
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

    /// Every change of the table comes through here, so that the groups' counts agree with it. A
    /// group goes with its last route.
    pub(super) fn record(&mut self, now: Instant, key: Key, new: Option<Installed>) {
        let old = self.table.set(key, new);
        for (installed, step) in count_steps(old, new) {
            self.count_in_group(now, key, installed, step);
        }
        if old != new
            && let Some(id) = old.and_then(|old| old.group())
        {
            self.groups.remove_if_unused(now, id);
        }
    }

    fn count_in_group(&mut self, now: Instant, key: Key, installed: Installed, step: isize) {
        let Some(record) = installed.group().and_then(|id| self.groups.get_mut(id)) else { return };
        let counts = &mut record.counts;
        counts.all = counts.all.wrapping_add_signed(step);
        if installed.presence != Presence::Present {
            counts.gone = counts.gone.wrapping_add_signed(step);
        }
        record.gone_since = (counts.gone > 0).then(|| record.gone_since.unwrap_or(now));
        if installed.lacks_standby {
            let count = &mut counts.without_standby[usize::from(!key.is_ipv4())];
            *count = count.wrapping_add_signed(step);
            // Only the first and the last such route bear on the last resorts.
            if *count <= 1 {
                self.last_resorts.doubt();
            }
        }
    }
}
