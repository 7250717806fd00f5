//! Static routes, as an operator with no routing daemon would write them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::FibHop;
use sidestep_planner::topology::{LinkId, Node, RouterId, Topology};

use super::tunnels;
use crate::Lab;
use crate::addressing::{MacKind, link_local, link_port_ifindex, mac};
use crate::paths::{Origin, ShortestPaths};

const METRIC: u32 = 10;
/// The agent takes no more floating routes than this for a prefix.
const MOST_FLOATING: usize = 4;

/// Each router gets its shortest paths as one route, and its loop-free alternates (RFC 5286) as
/// routes of higher metrics.
pub(super) fn add(lab: &Lab) -> Result<()> {
    let prefixes = origins_by_prefix(&lab.topology);
    let paths = ShortestPaths::new(&lab.topology, |metric| metric.get().into());
    for router in 0..lab.topology.routers.len() {
        let netlink = lab.netlink(Node::Router(router))?;
        let indexes: BTreeMap<_, _> =
            netlink.interfaces()?.into_iter().map(|it| (it.name, it.index)).collect();
        for (&prefix, origins) in &prefixes {
            if origins.iter().any(|origin| origin.router == router) {
                continue;
            }
            let mut routes = vec![paths.first_links(router, origins)];
            let alternates = paths.alternates(router, origins).into_iter().take(MOST_FLOATING);
            routes.extend(alternates.map(|link| BTreeSet::from([link])));
            routes.retain(|links| !links.is_empty());
            for (links, nth) in routes.into_iter().zip(1..) {
                let hop = |link| next_hop(lab, router, link, prefix, &indexes);
                let hops: Vec<_> = links.into_iter().map(hop).collect::<Result<_>>()?;
                let added = netlink.add_static_route(prefix, nth * METRIC, &hops);
                added.with_context(|| format!("cannot add a route to {prefix}"))?;
            }
        }
    }
    Ok(())
}

fn origins_by_prefix(topology: &Topology) -> BTreeMap<IpNet, Vec<Origin>> {
    let mut origins = BTreeMap::<IpNet, Vec<_>>::new();
    for (router, attached) in topology.attached_prefixes().into_iter().enumerate() {
        for prefix in attached.into_iter().chain(Topology::loopbacks(router).map(IpNet::from)) {
            let metric = topology.routers[router].prefix_metrics.get(&prefix);
            let metric = metric.map_or(0, |it| it.get().into());
            origins.entry(prefix).or_default().push(Origin { router, metric });
        }
    }
    origins
}

/// `indexes` has the router's interfaces by name.
fn next_hop(
    lab: &Lab,
    router: RouterId,
    link: LinkId,
    prefix: IpNet,
    indexes: &BTreeMap<String, u32>,
) -> Result<FibHop> {
    let topology = &lab.topology;
    let ends = &topology.links[link].ends;
    let neighbours_side = usize::from(ends[0].router == router);
    let (own, neighbour) = (&ends[1 - neighbours_side], &ends[neighbours_side]);
    let (name, gateway): (_, Option<IpAddr>) = match (lab.manifest.tunnels, prefix) {
        (Some(_), _) => {
            let addresses = tunnels::addresses(link, neighbours_side).map(|it| it.addr());
            (Some(tunnels::name(link)), Some(addresses[usize::from(prefix.addr().is_ipv6())]))
        }
        (None, IpNet::V4(_)) => (own.interface.clone(), neighbour.address),
        (None, IpNet::V6(_)) => {
            // On a LAN, the neighbour's port was made for the first of its links there.
            let shares_the_port = |other: &LinkId| {
                let mut ends = topology.links[*other].ends.iter();
                ends.any(|end| {
                    end.router == neighbour.router && end.interface == neighbour.interface
                })
            };
            let first_link = (0..link).find(shares_the_port).unwrap_or(link);
            let index = link_port_ifindex(topology, neighbour.router, first_link);
            let address = link_local(mac(MacKind::RouterPort, neighbour.router, index));
            (own.interface.clone(), Some(address.into()))
        }
    };
    let ifindex = *name.and_then(|name| indexes.get(&name)).context("an interface is missing")?;
    Ok(FibHop { ifindex, gateway, weight: 1, ..FibHop::default() })
}
