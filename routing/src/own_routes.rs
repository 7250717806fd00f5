//! The routes that the agent adds to the kernel, so that a packet still reaches the programs.

use std::net::IpAddr;

use crate::groups::{Group, Hop};
use crate::neighbours::Neighbours;

const LABEL_LEN: u32 = 4;

/// It has a higher metric than any other route to its prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnRoute {
    /// Whether it stands for a route that zebra could not install. Otherwise it is a standby, for
    /// when the kernel removes the real route with its carrier.
    pub is_carried: bool,
    /// Each is an interface, and a neighbour's address on it.
    pub gateways: Vec<(u32, IpAddr)>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

/// Where the own routes of a group's prefixes lead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fallback {
    is_carried: bool,
    /// For IPv4, then IPv6.
    gateways: [Vec<(u32, IpAddr)>; 2],
    mtu: Option<u32>,
}

impl Fallback {
    pub(crate) fn of(group: &Group, neighbours: &Neighbours) -> Option<Self> {
        let adjacency = |hop: &Hop| Some(&neighbours.get(hop.port)?.adjacency);
        let ifindex = |hop: &Hop| adjacency(hop).map(|it| it.ifindex);
        let is_usable = |hop: &&Hop| !neighbours.is_down(hop.port);
        let mut backups =
            group.backups.iter().flatten().map(|backup| &backup.hop).filter(is_usable);
        let (hops, mut mtu): (Vec<_>, _);
        if group.is_carried {
            let primaries: Vec<_> = group.primaries.iter().filter(is_usable).collect();
            hops = if primaries.is_empty() { vec![backups.next()?] } else { primaries };
            let room = |hop: &Hop| {
                Some(adjacency(hop)?.mtu.saturating_sub(LABEL_LEN * hop.labels.len() as u32))
            };
            mtu = group.primaries.iter().filter_map(room).min();
            mtu.take_if(|_| group.primaries.iter().all(|hop| hop.labels.is_empty()));
        } else {
            // With primaries on several interfaces, the kernel keeps the route for the others.
            let first = ifindex(group.primaries.first()?);
            group.primaries.iter().all(|hop| ifindex(hop) == first).then_some(())?;
            (hops, mtu) = (vec![backups.find(|hop| ifindex(hop) != first)?], None);
        }
        let gateways = [false, true].map(|is_ipv6| {
            let gateway = |hop: &&Hop| ifindex(hop).zip(neighbours.get(hop.port)?.gateway(is_ipv6));
            hops.iter().filter_map(gateway).collect()
        });
        Some(Self { is_carried: group.is_carried, gateways, mtu })
    }

    pub(crate) fn route(&self, is_ipv6: bool, source: Option<IpAddr>) -> Option<OwnRoute> {
        let gateways = self.gateways[usize::from(is_ipv6)].clone();
        let route = OwnRoute { is_carried: self.is_carried, gateways, source, mtu: self.mtu };
        (!route.gateways.is_empty()).then_some(route)
    }
}
