//! Static routes, as an operator with no routing daemon would write them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{FibHop, Netlink};
use sidestep_planner::topology::{LinkId, Node, RouterId, Topology};

use super::network::{link_local, mac};
use super::tunnels;
use crate::Lab;
use crate::paths::ShortestPaths;

const METRIC: u32 = 10;
/// The agent takes no more.
const MOST_FLOATING: usize = 4;

impl Lab {
    /// Each router gets its shortest paths as one route, and its loop-free alternates (RFC 5286)
    /// as routes of higher metrics.
    pub(super) fn write_static_routes(&self) -> Result<()> {
        let mut exits = BTreeMap::<IpNet, Vec<_>>::new();
        for (router, attached) in self.topology.attached_prefixes().into_iter().enumerate() {
            for prefix in attached.into_iter().chain(Topology::loopbacks(router).map(IpNet::from)) {
                let metric = self.topology.routers[router].prefix_metrics.get(&prefix);
                exits
                    .entry(prefix)
                    .or_default()
                    .push((router, metric.map_or(0, |it| it.get().into())));
            }
        }
        let paths = ShortestPaths::new(&self.topology, |metric| metric.get().into());
        for router in 0..self.topology.routers.len() {
            let netlink = self.namespace(Node::Router(router))?.run(|| Ok(Netlink::open()?))?;
            let indexes: BTreeMap<_, _> =
                netlink.interfaces()?.into_iter().map(|it| (it.name, it.index)).collect();
            for (&prefix, exits) in
                exits.iter().filter(|(_, it)| it.iter().all(|exit| exit.0 != router))
            {
                let primaries = paths.first_links(router, exits);
                let alternates = paths.alternates(router, exits).into_iter().take(MOST_FLOATING);
                let mut routes: Vec<_> = [primaries]
                    .into_iter()
                    .chain(alternates.map(|it| BTreeSet::from([it])))
                    .collect();
                routes.retain(|links| !links.is_empty());
                for (links, nth) in routes.into_iter().zip(1..) {
                    let hop = |link| self.static_hop(router, link, prefix, &indexes);
                    let hops: Vec<_> = links.into_iter().map(hop).collect::<Result<_>>()?;
                    let added = netlink.add_static_route(prefix, nth * METRIC, &hops);
                    added.with_context(|| format!("cannot add a route to {prefix}"))?;
                }
            }
        }
        Ok(())
    }

    fn static_hop(
        &self,
        router: RouterId,
        link: LinkId,
        prefix: IpNet,
        indexes: &BTreeMap<String, u32>,
    ) -> Result<FibHop> {
        let ends = &self.topology.links[link].ends;
        let far_side = usize::from(ends[0].router == router);
        let (near, far) = (&ends[1 - far_side], &ends[far_side]);
        let (name, gateway): (_, Option<IpAddr>) = match (self.manifest.tunnels, prefix) {
            (Some(_), _) => {
                let addresses = tunnels::addresses(link, far_side).map(|it| it.addr());
                (Some(tunnels::name(link)), Some(addresses[usize::from(prefix.addr().is_ipv6())]))
            }
            (None, IpNet::V4(_)) => (near.interface.clone(), far.address),
            (None, IpNet::V6(_)) => {
                let is_its_port = |other: &LinkId| {
                    let mut ends = self.topology.links[*other].ends.iter();
                    ends.any(|end| (end.router, &end.interface) == (far.router, &far.interface))
                };
                let index =
                    self.port_ifindex(far.router, (0..link).find(is_its_port).unwrap_or(link), 0);
                (near.interface.clone(), Some(link_local(mac(1, far.router, index)).into()))
            }
        };
        let ifindex =
            *name.and_then(|name| indexes.get(&name)).context("an interface is missing")?;
        Ok(FibHop { ifindex, gateway, weight: 1, ..FibHop::default() })
    }
}
