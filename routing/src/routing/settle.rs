//! Brings each route and group that is in doubt up to date.

use std::time::{Duration, Instant};

use super::wanted::Wanted;
use super::{Change, Entry, Installed, Routing};
use crate::groups::{Destination, Group, GroupId, Hop, Identity, Record};
use crate::kernel::{Key, Route, Target};
use crate::own_routes::Fallback;
use crate::{backups, diversions};

/// The kernel may tell of a route's end before the lost carrier that is its cause.
const GRACE: Duration = Duration::from_millis(20);
/// Routes looked at in one call, so that a large table holds nothing else up.
const BATCH: usize = 2048;

impl Routing {
    /// When [`Self::settle`] next has work, if nothing happens meanwhile.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let at_once = (!self.stale.is_empty() || self.are_groups_stale).then_some(now);
        let waiting = self.waiting.front().map(|&(due, _)| due);
        [at_once, waiting, self.review_at, self.groups.next_due()].into_iter().flatten().min()
    }

    /// Does some of the work that is due.
    pub fn settle(&mut self, now: Instant) -> Vec<Change> {
        while let Some((_, key)) = self.waiting.pop_front_if(|(due, _)| now >= *due) {
            self.stale.insert(key);
        }
        if std::mem::take(&mut self.are_groups_stale)
            || self.review_at.is_some_and(|end| now >= end)
        {
            let failures = self.neighbours.iter().filter_map(|(_, it)| it.failed_since);
            let lasting = failures.map(|since| since + diversions::PATIENCE).filter(|&it| it > now);
            self.review_at = lasting.chain(self.holds.next_due(now)).min();
            self.review_groups();
        }
        let (was_complete, entries, groups) =
            (self.is_complete(), self.installed.len(), self.groups.len());
        for _ in 0..BATCH {
            let Some(key) = self.stale.pop_first() else { break };
            self.settle_route(now, key);
        }
        if self.installed.len() < entries {
            self.stale.extend(self.left_out.iter().take(entries - self.installed.len()));
        }
        if self.groups.len() < groups {
            self.stale.extend(&self.without_group);
        }
        if self.is_complete() != was_complete {
            self.stale.extend(self.installed.keys());
        }
        if self.stale.is_empty() {
            self.trust_returned_ports();
        }
        while let Some(id) = self.groups.take_expired(now) {
            self.changes.push(Change::GroupGone(id));
        }
        std::mem::take(&mut self.changes)
    }

    /// A port that is back stays avoided while a standby route stands for a route by it, since
    /// that route's packets need the repair's labels.
    fn trust_returned_ports(&mut self) {
        let waiting = self.neighbours.iter().filter(|(_, it)| it.awaits_routes);
        for port in waiting.map(|(port, _)| port).collect::<Vec<_>>() {
            let has_port =
                |record: &&Record| record.group.primaries.iter().any(|it| it.port == port);
            let records = self.groups.iter().map(|(_, record)| record).filter(has_port);
            let mut routes = records.flat_map(|record| &record.routes);
            if !routes.any(|key| self.installed.get(key).is_some_and(|it| it.gone_since.is_some()))
            {
                self.neighbours.get_mut(port).into_iter().for_each(|it| it.awaits_routes = false);
                self.are_groups_stale = true;
            }
        }
    }

    fn review_groups(&mut self) {
        self.protected_ports.clear();
        for id in self.groups.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            let Some(record) = self.groups.get(id) else { continue };
            let has_failure = self.has_failure(&record.identity);
            let mut group = self.group_for(&record.identity);
            // The database may drop a failed link before the kernel does.
            if has_failure
                && group.follows_igp
                && group.backups.is_err()
                && record.group.backups.is_ok()
            {
                group = record.group.clone();
            }
            let fallback = Fallback::of(&group, &self.neighbours);
            self.note_protected_ports(&group);
            let Some(record) = self.groups.get_mut(id) else { continue };
            if has_failure || record.has_failure || record.fallback != fallback {
                self.stale.extend(&record.routes);
            }
            (record.fallback, record.has_failure) = (fallback, has_failure);
            if record.group != group {
                record.group = group.clone();
                self.changes.push(Change::Group(id, group));
            }
        }
    }

    fn has_failure(&self, identity: &Identity) -> bool {
        identity.ports().any(|port| self.neighbours.has_failed(port))
    }

    fn group_for(&self, identity: &Identity) -> Group {
        let Identity { destination, primaries, is_carried, has_own_mtu, .. } = identity;
        let is_plain =
            |hop: &Hop| hop.weight == primaries[0].weight && !self.neighbours.is_excluded(hop.port);
        Group {
            primaries: primaries.clone(),
            backups: backups::choose(identity, self.plan.as_ref(), &self.neighbours),
            is_carried: *is_carried,
            follows_igp: *destination != Destination::Unknown,
            may_accelerate: !has_own_mtu && primaries.iter().all(is_plain),
        }
    }

    fn note_protected_ports(&mut self, group: &Group) {
        let Ok(backups) = &group.backups else { return };
        // The kernel may choose among IPv6's routes of one metric.
        let floating = backups.iter().filter(|it| it.failed.is_none()).map(|it| &it.hop);
        let ports = group.primaries.iter().chain(floating).map(|hop| hop.port);
        self.protected_ports.extend(ports.filter(|&port| !self.neighbours.is_excluded(port)));
    }

    fn settle_route(&mut self, now: Instant, key: Key) {
        let wanted = self.wanted(key);
        if let Some(installed) = self.installed.get_mut(&key) {
            let is_gone = matches!(wanted, Wanted::Nothing);
            if is_gone && installed.gone_since.is_none() {
                self.waiting.push_back((now + GRACE, key));
            }
            installed.gone_since = is_gone.then(|| installed.gone_since.unwrap_or(now));
        }
        self.left_out.remove(&key);
        self.without_group.remove(&key);
        if !self.is_held(now, key, &wanted) {
            let entry = match wanted {
                Wanted::Nothing => None,
                _ if !self.has_room_for(key) => {
                    // Labels are matched exactly, so one that is missing misleads nobody.
                    self.left_out.extend(matches!(key, Key::Prefix { .. }).then_some(key));
                    None
                }
                Wanted::Plain(entry) => Some(entry),
                Wanted::Group(identity) => Some(self.join(key, identity)),
            };
            self.install(now, key, entry);
        }
        self.settle_own_routes(now, key);
    }

    fn has_room_for(&self, key: Key) -> bool {
        self.installed.contains_key(&key)
            || match key {
                Key::Label(_) => self.label_count < self.settings.max_groups,
                Key::Prefix { .. } => {
                    self.installed.len() - self.label_count < self.settings.max_routes
                }
            }
    }

    /// Whether a route keeps its group, whatever has become of it in the kernel.
    fn is_held(&self, now: Instant, key: Key, wanted: &Wanted) -> bool {
        let Some(Installed { entry: Entry::Group(id), gone_since, .. }) = self.installed.get(&key)
        else {
            return false;
        };
        let Some((Record { identity, group, .. }, plan)) =
            self.groups.get(*id).zip(self.plan.as_ref())
        else {
            return false;
        };
        let (Ok(backups), true) = (&group.backups, group.follows_igp) else { return false };
        if gone_since.is_some_and(|since| now < since + GRACE) {
            return true;
        }
        let mut ports = group.primaries.iter().map(|hop| hop.port);
        let is_repaired = ports.clone().all(|port| self.neighbours.has_failed(port))
            && backups.iter().any(|backup| !self.neighbours.is_down(backup.hop.port))
            && backups::is_reachable(&identity.destination, plan);
        is_repaired
            && match wanted {
                Wanted::Nothing => ports.any(|port| self.holds.bridges(now, port)),
                Wanted::Plain(_) => false,
                Wanted::Group(new) => {
                    let is_same = [&identity.destination, &Destination::Unresolved]
                        .contains(&&new.destination);
                    let is_back =
                        new.primaries.iter().any(|hop| ports.clone().any(|it| it == hop.port));
                    is_same && !is_back && ports.any(|port| self.holds.delays(now, port))
                }
            }
    }

    fn join(&mut self, key: Key, identity: Identity) -> Entry {
        let Some(id) = self.groups.find(&identity).or_else(|| self.add_group(identity)) else {
            self.without_group.insert(key);
            return Entry::Kernel;
        };
        let is_classic = |route: &Route| matches!(route.target, Target::NextHops(_));
        let Some(record) = self.groups.get_mut(id) else { return Entry::Kernel };
        record.routes.insert(key);
        let outlives_carrier =
            record.group.is_carried || self.fib.best(key).is_some_and(is_classic);
        let may_be_repaired = record.group.follows_igp || record.group.backups.is_ok();
        if outlives_carrier && may_be_repaired && matches!(key, Key::Prefix { .. }) {
            let neighbours = record.identity.ports().filter_map(|port| self.neighbours.get(port));
            let new = neighbours
                .filter(|it| !it.is_excluded)
                .map(|it| it.adjacency.ifindex)
                .filter(|&it| self.keeps_neighbours.insert(it));
            self.changes.extend(new.map(|ifindex| Change::KeepNeighbours { ifindex }));
        }
        Entry::Group(id)
    }

    fn add_group(&mut self, identity: Identity) -> Option<GroupId> {
        (self.groups.len() < self.settings.max_groups).then_some(())?;
        let group = self.group_for(&identity);
        self.note_protected_ports(&group);
        let fallback = Fallback::of(&group, &self.neighbours);
        let has_failure = self.has_failure(&identity);
        let routes = Default::default();
        let id = self.groups.add(Record {
            identity,
            group: group.clone(),
            fallback,
            has_failure,
            routes,
        });
        self.changes.push(Change::Group(id, group));
        Some(id)
    }

    fn install(&mut self, now: Instant, key: Key, entry: Option<Entry>) {
        let old = self.installed.get(&key).map(|installed| installed.entry);
        let is_label = usize::from(matches!(key, Key::Label(_)));
        let source = self.fib.best(key).and_then(|route| route.source);
        match entry {
            Some(entry) => {
                let fresh = Installed { entry, source, gone_since: None };
                let installed = self.installed.entry(key).or_insert(fresh);
                (installed.entry, installed.source) = (entry, source);
                self.label_count += is_label * usize::from(old.is_none());
            }
            None => {
                // The route goes before the entry that gives its packets their labels.
                self.installed.get_mut(&key).into_iter().for_each(|it| it.entry = Entry::Kernel);
                self.settle_own_routes(now, key);
                self.label_count -= is_label * usize::from(self.installed.remove(&key).is_some());
            }
        }
        if old != entry {
            self.changes.push(Change::Entry(key, entry));
            if let Some(Entry::Group(id)) = old {
                self.groups.leave(now, id, key);
            }
        }
    }
}
