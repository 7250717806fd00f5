//! Keeps packets coming to the programs when the kernel removes a large table's routes at once.
//!
//! A standby route for each prefix would double the table, and flood the daemon with notices. So a
//! port gets one default route, in a table that is tried after all others. It leads to that same
//! port, where the programs repair whatever has a backup.
//!
//! A guard hides that route while the port works. It is a `throw` route whose next-hop object is on
//! the port, so the kernel itself removes it at a lost carrier. The kernel takes a port's objects
//! newest first, so the guard's is made anew whenever the daemon adds one.

use std::collections::BTreeMap;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use sidestep_planner::interpret::PortState;

use super::{Change, Routing};
use crate::groups::{Record, Source};
use crate::{Gateway, OwnKey, OwnKind, OwnRoute};

/// A port's table is this plus its number.
const FIRST_TABLE: u32 = 4_294_960_000;

impl Routing {
    pub(super) fn renew_guards(&mut self, ifindex: u32) {
        for (own, route) in &mut self.last_resorts {
            if own.kind == OwnKind::Guard && route.leaves_by(ifindex) {
                route.gateways.clear();
                self.are_last_resorts_stale = true;
            }
        }
    }

    pub(super) fn settle_last_resorts(&mut self) {
        if !std::mem::take(&mut self.are_last_resorts_stale) {
            return;
        }
        let mut by_interface = BTreeMap::<_, Vec<_>>::new();
        for (_, record) in self.groups.iter() {
            let Some(neighbour) = self.neighbours.get(record.group.primaries[0].port) else {
                continue;
            };
            for is_ipv6 in [false, true] {
                if record.counts.without_standby[usize::from(is_ipv6)] > 0 {
                    by_interface
                        .entry((neighbour.adjacency.ifindex, is_ipv6))
                        .or_default()
                        .push(record);
                }
            }
        }
        let wanted =
            by_interface.iter().filter_map(|(&(_, is_ipv6), it)| self.last_resort(it, is_ipv6));
        let wanted: BTreeMap<_, _> = wanted.flatten().collect();

        // A guard comes before the routes that it hides, and goes after them.
        let outdated = self.last_resorts.keys().rev().filter(|own| !wanted.contains_key(own));
        self.changes.extend(outdated.map(|&own| Change::RemoveRoute(own)));
        for (&own, route) in wanted.iter().filter(|it| self.last_resorts.get(it.0) != Some(it.1)) {
            let ifindex = route.gateways[0].ifindex;
            if own.kind == OwnKind::LastResort && self.keeps_neighbours.insert(ifindex) {
                self.changes.push(Change::KeepNeighbours { ifindex });
            }
            self.changes.push(Change::AddRoute(own, route.clone()));
        }
        self.last_resorts = wanted;
    }

    /// For the groups whose primaries are on one interface.
    fn last_resort(&self, records: &[&Record], is_ipv6: bool) -> Option<Vec<(OwnKey, OwnRoute)>> {
        let primary = |record: &&Record| record.group.primaries[0].port;
        let first =
            records.iter().min_by_key(|record| (primary(record), record.identity.source))?;
        let prefix =
            if is_ipv6 { IpNet::from(Ipv6Net::default()) } else { Ipv4Net::default().into() };
        let route = |kind, port| {
            let neighbour = self.neighbours.get(port)?;
            let (ifindex, address) = (neighbour.adjacency.ifindex, neighbour.gateway(is_ipv6));
            let gateways = vec![Gateway { ifindex, address, weight: 1 }];
            let own = OwnKey { table: FIRST_TABLE + u32::from(primary(first)), prefix, kind };
            Some((own, OwnRoute { gateways, source: first.identity.source, mtu: None }))
        };
        let mut neighbours =
            records.iter().filter_map(|record| self.neighbours.get(primary(record)));
        let is_needed = neighbours.all(|it| it.state == PortState::Dead || it.awaits_routes);
        // That peer also gets what has no backup. An exit router might send it back.
        let external_backup = |record: &&Record| {
            let backup = record.group.backups.as_ref().ok()?.first()?;
            (backup.source == Source::ExternalPeer).then_some(backup.hop.port)
        };
        let backup = external_backup(first)
            .filter(|&port| records.iter().all(|it| external_backup(it) == Some(port)));
        let routes = [
            if is_needed { None } else { Some(route(OwnKind::Guard, primary(first))?) },
            route(OwnKind::LastResort, primary(first)),
            backup.and_then(|port| route(OwnKind::LastResortByBackup, port)),
        ];
        Some(routes.into_iter().flatten().collect())
    }
}
