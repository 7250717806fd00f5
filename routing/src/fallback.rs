//! Where the carried or standby routes of a group's prefixes lead.

use std::net::IpAddr;

use crate::group::{Group, Hop, Source};
use crate::neighbours::Neighbours;
use crate::own_routes::{Gateway, OwnKind, OwnRoute};

const LABEL_LEN: u32 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fallback {
    kind: OwnKind,
    /// For IPv4, then IPv6.
    gateways: [Vec<Gateway>; 2],
    mtu: Option<u32>,
}

impl Fallback {
    pub(crate) fn of(group: &Group, neighbours: &Neighbours) -> Option<Self> {
        let (kind, hops, mtu) = if group.is_carried {
            (OwnKind::Carried, carried_hops(group, neighbours)?, carried_mtu(group, neighbours))
        } else {
            (OwnKind::Standby, vec![standby_hop(group, neighbours)?], None)
        };
        let gateways = [false, true].map(|is_ipv6| {
            let gateway = |hop: &&Hop| {
                let neighbour = neighbours.get(hop.port)?;
                let address = Some(neighbour.gateway(is_ipv6)?);
                Some(Gateway { ifindex: neighbour.adjacency.ifindex, address, weight: 1 })
            };
            hops.iter().filter_map(gateway).collect()
        });
        Some(Self { kind, gateways, mtu })
    }

    pub(crate) fn route(
        &self,
        is_ipv6: bool,
        source: Option<IpAddr>,
    ) -> Option<(OwnKind, OwnRoute)> {
        let gateways = self.gateways[usize::from(is_ipv6)].clone();
        (!gateways.is_empty()).then_some((self.kind, OwnRoute { gateways, source, mtu: self.mtu }))
    }
}

/// The kernel's own backups are left out, since it falls to a route of a higher metric by itself.
fn live_backups<'a>(group: &'a Group, neighbours: &Neighbours) -> impl Iterator<Item = &'a Hop> {
    let planned = group.backups.iter().flatten().filter(|backup| backup.source != Source::Kernel);
    planned.map(|backup| &backup.hop).filter(|hop| !neighbours.is_down(hop.port))
}

/// The primaries that work, or else the first backup that does.
fn carried_hops<'a>(group: &'a Group, neighbours: &Neighbours) -> Option<Vec<&'a Hop>> {
    let mut hops: Vec<_> =
        group.primaries.iter().filter(|hop| !neighbours.is_down(hop.port)).collect();
    if hops.is_empty() {
        hops.push(live_backups(group, neighbours).next()?);
    }
    Some(hops)
}

/// An MTU that leaves room for the labels that the programs push. `None` if they push none.
fn carried_mtu(group: &Group, neighbours: &Neighbours) -> Option<u32> {
    if group.primaries.iter().all(|hop| hop.labels.is_empty()) {
        return None;
    }
    let room = |hop: &Hop| {
        Some(neighbours.mtu(hop.port)?.saturating_sub(LABEL_LEN * hop.labels.len() as u32))
    };
    group.primaries.iter().filter_map(room).min()
}

/// The first working backup on another interface than that of the primaries.
fn standby_hop<'a>(group: &'a Group, neighbours: &Neighbours) -> Option<&'a Hop> {
    let ifindex = |hop: &Hop| neighbours.get(hop.port).map(|it| it.adjacency.ifindex);
    let first = ifindex(group.primaries.first()?);
    // With primaries on several interfaces, the kernel keeps the route for the others.
    if group.primaries.iter().any(|hop| ifindex(hop) != first) {
        return None;
    }
    live_backups(group, neighbours).find(|hop| ifindex(hop) != first)
}
