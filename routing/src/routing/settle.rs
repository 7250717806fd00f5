//! Brings each route and group that is in doubt up to date.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::standard::Paths;

use super::{Change, Entry, Installed, Routing};
use crate::backups::{self, MOST_LABELS, MOST_PRIMARIES};
use crate::groups::{Destination, Group, GroupId, Hop, Identity, Record};
use crate::kernel::{Key, Origin, Route, Target};
use crate::neighbours::LabelSupport;
use crate::own_routes::Fallback;

/// The kernel may tell of a route's end before the lost carrier that is its cause.
const GRACE: Duration = Duration::from_millis(20);
/// Routes looked at in one call, so that a large table holds nothing else up.
const BATCH: usize = 2048;
/// Past this many standby routes, a recursive route gets none.
const MOST_STANDBY_ROUTES: usize = 1 << 16;

/// What a prefix or a label should have, if no repair held it.
enum Wanted {
    Nothing,
    Plain(Entry),
    Group(Identity),
}

impl Routing {
    /// When [`Self::settle`] next has work, if nothing happens meanwhile.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let at_once = (!self.stale.is_empty() || self.are_groups_stale).then_some(now);
        let waiting = self.waiting.front().map(|&(due, _)| due);
        [at_once, waiting, self.hold_ends, self.groups.next_due()].into_iter().flatten().min()
    }

    /// Does some of the work that is due.
    pub fn settle(&mut self, now: Instant) -> Vec<Change> {
        while let Some((_, key)) = self.waiting.pop_front_if(|(due, _)| now >= *due) {
            self.stale.insert(key);
        }
        if std::mem::take(&mut self.are_groups_stale)
            || self.hold_ends.is_some_and(|end| now >= end)
        {
            self.hold_ends = self.holds.next_due(now);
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
            let has_failure =
                record.group.primaries.iter().any(|it| self.neighbours.has_failed(it.port));
            let mut group = self.group_for(&record.identity);
            // The database may drop a failed link before the kernel does.
            if has_failure && group.backups.is_err() && record.group.backups.is_ok() {
                group = record.group.clone();
            }
            let fallback = Fallback::of(&group, &self.neighbours);
            self.note_protected_ports(&group);
            let Some(record) = self.groups.get_mut(id) else { continue };
            if has_failure || record.holds_routes || record.fallback != fallback {
                self.stale.extend(&record.routes);
            }
            (record.fallback, record.holds_routes) = (fallback, has_failure);
            if record.group != group {
                record.group = group.clone();
                self.changes.push(Change::Group(id, group));
            }
        }
    }

    fn group_for(&self, identity: &Identity) -> Group {
        Group {
            primaries: identity.primaries.clone(),
            backups: backups::choose(identity, self.plan.as_ref(), &self.neighbours),
            is_carried: identity.is_carried,
        }
    }

    fn note_protected_ports(&mut self, group: &Group) {
        let protected = group.primaries.iter().filter(|_| group.backups.is_ok());
        self.protected_ports.extend(protected.map(|hop| hop.port));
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
        self.settle_own_route(key);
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

    fn wanted(&mut self, key: Key) -> Wanted {
        let route = self.fib.best(key);
        if let Some(carried) = self.carried(key, route) {
            return carried;
        }
        let Some(route) = route else { return Wanted::Nothing };
        let (primaries, origin) = (self.primaries_of(route), route.origin);
        let (destination, primaries) = match (key, key.in_main(), primaries) {
            _ if route.target == Target::Throw => return Wanted::Plain(Entry::Throw),
            (Key::Label(label), _, Some(primaries)) => (Destination::Label(label), primaries),
            (Key::Label(_), ..) => return Wanted::Nothing,
            (_, Some(prefix), Some(primaries)) => (self.destination_of(prefix, origin), primaries),
            _ => return Wanted::Plain(Entry::Kernel),
        };
        Wanted::Group(Identity { destination, primaries, is_carried: false })
    }

    /// `None` unless all its next hops are neighbours, with equal shares.
    fn primaries_of(&self, route: &Route) -> Option<Vec<Hop>> {
        let next_hops = self.fib.next_hops(route);
        let weight = next_hops.first().filter(|_| next_hops.len() <= MOST_PRIMARIES)?.weight;
        let hops = next_hops.into_iter().map(|hop| {
            let port = self.neighbours.port_of(&hop)?;
            let is_usual = hop.weight == weight && hop.labels.len() <= MOST_LABELS;
            is_usual.then_some(Hop { port, labels: hop.labels, needs_last_label: false })
        });
        let mut hops = hops.collect::<Option<Vec<_>>>()?;
        hops.sort();
        Some(hops)
    }

    fn destination_of(&mut self, prefix: IpNet, origin: Origin) -> Destination {
        match (origin, self.recursive.get(&prefix)) {
            (Origin::Igp, _) => Destination::Prefix(prefix),
            (Origin::Other, _) => Destination::Unknown,
            (_, Some(Some(vias))) if vias.is_empty() => Destination::Unknown,
            (_, Some(Some(vias))) => Destination::Recursive(vias.clone()),
            (_, Some(None)) => Destination::Unresolved,
            (_, None) => {
                self.recursive.insert(prefix, None);
                self.changes.push(Change::Resolve(prefix));
                Destination::Unresolved
            }
        }
    }

    /// What our plan has for a label or a route that the kernel cannot forward. An older route of
    /// the IGP's may still be in the kernel, since zebra has failed to replace it.
    fn carried(&self, key: Key, route: Option<&Route>) -> Option<Wanted> {
        let plan = self.plan.as_ref()?;
        let (destination, paths): (_, &Paths) = match key {
            Key::Label(number) => {
                let label = Label::new(number).ok().filter(|_| !self.kernel_has_mpls)?;
                if plan.own_labels.contains(&label) {
                    return Some(Wanted::Plain(Entry::Pop));
                }
                (Destination::Label(number), plan.labels.get(&label)?)
            }
            Key::Prefix { .. } => {
                let prefix = key.in_main().filter(|prefix| self.rejected.contains(prefix))?;
                route.is_none_or(|route| route.origin == Origin::Igp).then_some(())?;
                (Destination::Prefix(prefix), plan.prefixes.get(&prefix)?)
            }
        };
        let as_sent = |hop: Hop| match self.neighbours.get(hop.port).map(|it| it.labels) {
            Some(LabelSupport::Lacking) if !hop.labels.is_empty() => {
                Hop { labels: Vec::new(), needs_last_label: true, ..hop }
            }
            _ => hop,
        };
        let mut primaries: Vec<_> = paths.primaries.iter().map(Hop::from).map(as_sent).collect();
        primaries.sort();
        Some(Wanted::Group(Identity { destination, primaries, is_carried: true }))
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
        let Ok(backups) = &group.backups else { return false };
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
        if outlives_carrier
            && key.in_main().is_some()
            && record.identity.destination != Destination::Unknown
        {
            let neighbours =
                record.group.primaries.iter().filter_map(|it| self.neighbours.get(it.port));
            let new = neighbours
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
        let holds_routes = group.primaries.iter().any(|it| self.neighbours.has_failed(it.port));
        let routes = Default::default();
        let id = self.groups.add(Record {
            identity,
            group: group.clone(),
            fallback,
            holds_routes,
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
                let fresh = Installed { entry, source, own_route: None, gone_since: None };
                let installed = self.installed.entry(key).or_insert(fresh);
                (installed.entry, installed.source) = (entry, source);
                self.label_count += is_label * usize::from(old.is_none());
            }
            None => {
                // The route goes before the entry that gives its packets their labels.
                self.installed.get_mut(&key).into_iter().for_each(|it| it.entry = Entry::Kernel);
                self.settle_own_route(key);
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

    fn settle_own_route(&mut self, key: Key) {
        let is_complete = self.is_complete();
        let Some((prefix, installed)) = key.in_main().zip(self.installed.get_mut(&key)) else {
            return;
        };
        let is_standby =
            |route: &Option<crate::OwnRoute>| route.as_ref().is_some_and(|it| !it.is_carried);
        let has_room = is_standby(&installed.own_route) || self.standby_count < MOST_STANDBY_ROUTES;
        let record =
            if let Entry::Group(id) = installed.entry { self.groups.get(id) } else { None };
        let wanted = record.and_then(|Record { identity, fallback, .. }| {
            let is_of_igp = matches!(identity.destination, Destination::Prefix(_));
            (identity.is_carried || is_complete && (is_of_igp || has_room)).then_some(())?;
            fallback.as_ref()?.route(prefix.addr().is_ipv6(), installed.source)
        });
        if wanted == installed.own_route {
            return;
        }
        let old = std::mem::replace(&mut installed.own_route, wanted.clone());
        self.standby_count += usize::from(is_standby(&wanted));
        self.standby_count -= usize::from(is_standby(&old));
        let outdated =
            old.filter(|old| wanted.as_ref().is_none_or(|new| new.is_carried != old.is_carried));
        self.changes.extend(wanted.map(|route| Change::AddRoute(prefix, route)));
        self.changes
            .extend(outdated.map(|old| Change::RemoveRoute { prefix, is_carried: old.is_carried }));
    }
}
