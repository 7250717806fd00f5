//! The routes that the agent adds to the kernel, so that a packet still reaches the programs.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::groups::{Group, Hop, Source};
use crate::neighbours::Neighbours;

const LABEL_LEN: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OwnKind {
    /// It stands for a route that zebra could not install.
    Carried,
    /// For when the kernel removes the real route with its carrier.
    Standby,
    /// It is half of a prefix whose gateway is dead.
    Diversion,
    /// A `throw` route that hides the two below, and that the kernel removes with its gateway's carrier.
    Guard,
    /// A default route in a table of ours, to a port whose routes the kernel may remove all at once.
    LastResort,
    /// One to those routes' backup, for when the kernel will not use the first.
    LastResortByBackup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnKey {
    pub table: u32,
    pub prefix: IpNet,
    pub kind: OwnKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gateway {
    pub ifindex: u32,
    /// A tunnel needs none.
    pub address: Option<IpAddr>,
    pub weight: u16,
}

/// It has a higher metric than any other route to its prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnRoute {
    pub gateways: Vec<Gateway>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

impl OwnRoute {
    pub(crate) fn leaves_by(&self, ifindex: u32) -> bool {
        self.gateways.iter().any(|gateway| gateway.ifindex == ifindex)
    }
}

/// Where the carried or standby routes of a group's prefixes lead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fallback {
    kind: OwnKind,
    /// For IPv4, then IPv6.
    gateways: [Vec<Gateway>; 2],
    mtu: Option<u32>,
}

impl Fallback {
    pub(crate) fn of(group: &Group, neighbours: &Neighbours) -> Option<Self> {
        let ifindex = |hop: &Hop| neighbours.get(hop.port).map(|it| it.adjacency.ifindex);
        let is_usable = |hop: &&Hop| !neighbours.is_down(hop.port);
        // The kernel falls to a route of a higher metric by itself.
        let planned =
            group.backups.iter().flatten().filter(|backup| backup.source != Source::Kernel);
        let mut backups = planned.map(|backup| &backup.hop).filter(is_usable);
        let (hops, mut mtu): (Vec<_>, _);
        if group.is_carried {
            let primaries: Vec<_> = group.primaries.iter().filter(is_usable).collect();
            hops = if primaries.is_empty() { vec![backups.next()?] } else { primaries };
            let room = |hop: &Hop| {
                Some(neighbours.mtu(hop.port)?.saturating_sub(LABEL_LEN * hop.labels.len() as u32))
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
            let gateway = |hop: &&Hop| {
                let address = Some(neighbours.get(hop.port)?.gateway(is_ipv6)?);
                Some(Gateway { ifindex: ifindex(hop)?, address, weight: 1 })
            };
            hops.iter().filter_map(gateway).collect()
        });
        let kind = if group.is_carried { OwnKind::Carried } else { OwnKind::Standby };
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
