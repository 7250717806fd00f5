//! Says where a route's packets go now. It reads a group as the programs do, in `decide.rs`.

use sidestep_api::operator::{NextHop, Route};
use sidestep_dataplane_ebpf::protect as layout;
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_planner::interpret::PortState;
use sidestep_planner::topology::Protection;
use sidestep_routing::{Found, Group, Routing, kernel};

use super::lower::lower_group;
use crate::interfaces::Snapshot;
use crate::operator::route::{self, hop_by, merge, plain_hop};
use crate::ports::Ports;

pub(super) struct Describer<'a> {
    pub routing: &'a Routing,
    pub ports: &'a Ports,
    pub kernel: &'a Snapshot,
}

impl Describer<'_> {
    pub(super) fn describe(&self, Found { prefix, origin, group, next_hops, gap }: Found) -> Route {
        let hops = match group {
            Some(group) => self.of_group(group, prefix.addr().is_ipv6()),
            None => [next_hops.into_iter().map(|hop| self.of_kernel(hop)).collect(), Vec::new()],
        };
        route::describe(Some(prefix), origin.to_string(), hops, gap)
    }

    /// Describes a next hop of a route that has no group. Another route may still have made its
    /// gateway a port.
    fn of_kernel(
        &self,
        kernel::NextHop { ifindex, gateway, labels, .. }: kernel::NextHop,
    ) -> NextHop {
        let interface = self.kernel.numbered(ifindex);
        let via = gateway.map(|it| it.to_string());
        let port = self.routing.neighbours().find(|(_, it)| it.is_at(ifindex, gateway));
        let watched = port.and_then(|(port, _)| {
            let in_use = self.ports.states().state_of(port) != PortState::Dead;
            Some(NextHop { via, in_use, ..hop_by(self.ports, port, labels.clone())? })
        });
        watched.unwrap_or_else(|| {
            let name = interface.map(|it| it.name.clone()).unwrap_or_default();
            let in_use = interface.is_some_and(|it| it.has_carrier);
            NextHop { in_use, ..plain_hop(name, gateway, labels) }
        })
    }

    fn hop(&self, hop: &layout::NextHop, is_ipv6: bool) -> NextHop {
        let labels = hop.labels[..hop.depth.into()].to_vec();
        let neighbour = self.routing.neighbour(hop.port);
        let gateway = neighbour.and_then(|it| it.gateway(is_ipv6));
        let name = neighbour.map(|it| it.adjacency.neighbour.interface.clone()).unwrap_or_default();
        match hop_by(self.ports, hop.port, labels.clone()) {
            Some(watched) => NextHop { via: gateway.map(|it| it.to_string()), ..watched },
            None => plain_hop(name, gateway, labels),
        }
    }

    fn of_group(&self, group: &Group, is_ipv6: bool) -> [Vec<NextHop>; 2] {
        let lowered = lower_group(group);
        let hops = &lowered.hops[..lowered.count.into()];
        let bits = |hop: &layout::NextHop| self.ports.states().port(hop.port).liveness.get();
        let is_live = |hop: &layout::NextHop| {
            bits(hop) & !u32::from(lowered.ignored_liveness) == liveness::LIVE && hop.weight != 0
        };
        let works = |hop: &layout::NextHop| {
            bits(hop) & liveness::USABLE == liveness::USABLE && hop.weight != 0
        };
        let of_backups = group.backups.iter().flatten().map(|backup| backup.protects);
        let protections = group.primaries.iter().map(|_| Protection::Link).chain(of_backups);

        let [mut primary, mut backup] = [Vec::new(), Vec::new()];
        for (position, own) in hops[..lowered.primaries.into()].iter().enumerate() {
            let can_stand_in = |hop: &layout::NextHop| {
                group.backups.is_ok() && hop.stands_in_for >> position & 1 == 1 && hop != own
            };
            let least_rank = |is_open: &dyn Fn(&layout::NextHop) -> bool| {
                hops.iter().find(|hop| can_stand_in(hop) && is_open(hop)).map(|hop| hop.rank)
            };
            let port = self.ports.get(own.port);
            let is_open: &dyn Fn(&layout::NextHop) -> bool =
                if works(own) || least_rank(&is_live).is_some() { &is_live } else { &works };
            let rank = least_rank(is_open).filter(|_| port.is_some() && !is_live(own));
            let in_use = rank.is_none() && (works(own) || port.is_none());
            merge(&mut primary, NextHop { in_use, ..self.hop(own, is_ipv6) });
            for (hop, protects) in
                hops.iter().zip(protections.clone()).filter(|it| can_stand_in(it.0))
            {
                let stand_in = NextHop {
                    protects: Some(protects.to_string()),
                    stands_in_for: Vec::from_iter(port.map(|port| port.wanted.name())),
                    in_use: Some(hop.rank) == rank && is_open(hop),
                    ..self.hop(hop, is_ipv6)
                };
                merge(&mut backup, stand_in);
            }
        }
        [primary, backup]
    }
}
