//! Brings the groups up to date with the ports, the IGP and BGP's next hops.

use std::collections::HashSet;
use std::time::Instant;

use super::Routing;
use crate::backups::Chooser;
use crate::bgp::{Reach, Surroundings};
use crate::change::Change;
use crate::diversions;
use crate::fallback::Fallback;
use crate::group::{Group, Hop, Source};
use crate::groups::{Counts, GroupId, Record};
use crate::identity::{Destination, Identity, Through};

impl Routing {
    pub(super) fn review(&mut self, now: Instant) {
        self.bgp.age(now, &mut self.stale);
        let (fib, neighbours, plan) = (&self.fib, &self.neighbours, self.plan.as_ref());
        let surroundings = Surroundings { fib, neighbours, plan, databases: &self.igps.databases };
        self.are_groups_stale |= self.bgp.review(&surroundings, &mut self.stale);
        if std::mem::take(&mut self.are_groups_stale)
            || self.review_at.is_some_and(|end| now >= end)
        {
            self.review_at = None;
            self.review_groups();
            self.stale.doubt(self.held.keys());
            self.last_resorts.doubt();
            self.plan_review(now);
        }
    }

    /// Notes when the passing of time alone next bears on the groups.
    pub(super) fn plan_review(&mut self, now: Instant) {
        let failures = self.neighbours.iter().filter_map(|(_, it)| it.failed_since);
        let lasting = failures.map(|since| since + diversions::PATIENCE).filter(|&it| it > now);
        let holds = [self.holds.next_due(now), self.next_end_of_hold(now)];
        self.review_at = lasting.chain(holds.into_iter().flatten()).min();
    }

    /// A port that is back stays avoided while the kernel lacks a route that it had by that port,
    /// since that route's packets need the repair.
    pub(super) fn trust_returned_ports(&mut self) {
        for (port, neighbour) in self.neighbours.iter_mut().filter(|(_, it)| it.awaits_routes) {
            let mut records = self.groups.iter().map(|(_, record)| record);
            if !records.any(|record| record.counts.gone > 0 && record.group.has_primary(port)) {
                neighbour.awaits_routes = false;
                self.are_groups_stale = true;
            }
        }
    }

    fn review_groups(&mut self) {
        self.protected_ports.clear();
        self.has_lost_next_hops = false;
        let mut with_stale_routes = HashSet::new();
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
            self.note_for_programs(&group);
            let Some(record) = self.groups.get_mut(id) else { continue };
            let may_be_diverted = !group.follows_igp && record.identity.kernels_ports().count() > 1;
            let has_or_had_failure = has_failure || record.has_failure;
            if may_be_diverted && has_or_had_failure || record.fallback != fallback {
                with_stale_routes.insert(id);
            }
            (record.fallback, record.has_failure) = (fallback, has_failure);
            if record.group != group {
                record.group = group.clone();
                self.changes.push(Change::Group(id, group));
            }
        }
        if !with_stale_routes.is_empty() {
            let members = self.table.members().filter(|(_, id)| with_stale_routes.contains(id));
            self.stale.doubt(members.map(|(key, _)| key));
        }
    }

    pub(super) fn add_group(&mut self, identity: Identity) -> Option<GroupId> {
        if self.groups.len() >= self.settings.max_groups {
            return None;
        }
        let group = self.group_for(&identity);
        self.note_for_programs(&group);
        let id = self.groups.add(Record {
            fallback: Fallback::of(&group, &self.neighbours),
            has_failure: self.has_failure(&identity),
            identity,
            group: group.clone(),
            counts: Counts::default(),
            gone_since: None,
        });
        self.changes.push(Change::Group(id, group));
        Some(id)
    }

    pub(super) fn gateway_of_other_path(&self, identity: &Identity) -> Option<u8> {
        let Through::Gateway(hop) = &identity.other_path.as_ref().ok()?.through else {
            return None;
        };
        self.neighbours.port_of(hop, None)
    }

    fn has_failure(&self, identity: &Identity) -> bool {
        identity.kernels_ports().any(|port| self.neighbours.has_failed(port))
    }

    fn group_for(&self, identity: &Identity) -> Group {
        let Identity { destination, primaries, is_carried, has_own_mtu, .. } = identity;
        let (fib, neighbours, plan) = (&self.fib, &self.neighbours, self.plan.as_ref());
        let surroundings = Surroundings { fib, neighbours, plan, databases: &self.igps.databases };
        // Only for the feed's next hops is it known that the IGP once had them.
        let mut lost = match destination {
            Destination::Recursive(vias) if identity.is_in_feed => {
                vias.iter().map(|it| it.address).collect()
            }
            _ => Vec::new(),
        };
        lost.retain(|&address| surroundings.reach(address) == Reach::Unreachable);
        let (legs, backups) = Chooser { identity, plan, neighbours, lost: &lost }.choose();
        let is_plain =
            |hop: &Hop| hop.weight == primaries[0].weight && !neighbours.is_excluded(hop.port);
        let has_lost_some = legs.contains(&None);
        Group {
            primaries: primaries.clone(),
            legs,
            backups,
            is_carried: *is_carried,
            follows_igp: *destination != Destination::Unknown,
            follows_bgp: identity.other_path.is_ok(),
            other_exits: identity.other_exits.clone(),
            may_accelerate: !has_own_mtu && !has_lost_some && primaries.iter().all(is_plain),
        }
    }

    fn note_for_programs(&mut self, group: &Group) {
        let Ok(backups) = &group.backups else { return };
        // The kernel may choose among IPv6's routes of one metric.
        let floating = backups.iter().filter(|it| it.source == Source::Kernel).map(|it| &it.hop);
        let ports = group.primaries.iter().chain(floating).map(|hop| hop.port);
        self.protected_ports.extend(ports.filter(|&port| !self.neighbours.is_excluded(port)));
        self.has_lost_next_hops |= group.has_lost_next_hop();
    }
}
