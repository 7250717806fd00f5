//! Waits until the routers' kernels have the routes that their daemons must arrive at.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use petgraph::unionfind::UnionFind;
use sidestep_linux::{FibKey, FibNotice, FibObject, FibTarget, Netlink, OwnKey, OwnKind};
use sidestep_planner::topology::{Node, RouterId, Topology};

use crate::config::ospf_cost;
use crate::interrupt::wait_for;
use crate::paths::{Origin, ShortestPaths};
use crate::{Daemon, Lab, Routing};

/// The IGP has settled once nothing has changed for this long. FRR leaves a second between two
/// versions of an LSP. BIRD calculates once a second, and an agent then asks it for its database.
const CALM: Duration = Duration::from_millis(1500);
const MAIN_TABLE: u32 = 254;

/// The sorted interfaces of the next hops of each prefix's best route.
fn next_hops_in_kernel(netlink: &Netlink) -> Result<HashMap<IpNet, Vec<u32>>> {
    let (mut objects, mut routes) = (HashMap::new(), Vec::new());
    netlink.dump_fib(|notice| match notice {
        FibNotice::Object(id, Some(object)) => _ = objects.insert(id, object),
        FibNotice::Route(route, _) => routes.push(route),
        _ => {}
    })?;
    let of_object = |id: &u32| match objects.get(id) {
        Some(FibObject::Hop(hop)) => Some(hop.ifindex),
        _ => None,
    };
    routes.retain(|route| OwnKey::of(route).is_none_or(|own| own.kind == OwnKind::Carried));
    // The route with the lowest metric comes last, and so replaces the others in the map.
    routes.sort_by_key(|route| std::cmp::Reverse(route.metric));
    let next_hops = routes.into_iter().filter_map(|route| {
        let FibKey::Prefix { table: MAIN_TABLE, prefix } = route.key else { return None };
        let mut interfaces: Vec<_> = match route.target {
            FibTarget::Hops(hops) => hops.iter().map(|hop| hop.ifindex).collect(),
            FibTarget::Object(id) => match objects.get(&id)? {
                FibObject::Hop(hop) => vec![hop.ifindex],
                FibObject::Group { members, .. } => {
                    members.iter().filter_map(|it| of_object(&it.0)).collect()
                }
            },
            _ => return None,
        };
        interfaces.sort_unstable();
        Some((prefix, interfaces))
    });
    Ok(next_hops.collect())
}

impl Lab {
    /// Waits until every router's kernel has a route to every other that it is joined to.
    pub fn wait_for_igp(&self) -> Result<()> {
        match self.routing() {
            Some(Routing::Static) => Ok(()),
            Some(Routing::FrrOspf | Routing::Bgp | Routing::BirdOspf) => {
                wait_for_shortest_paths(self)
            }
            _ if self.runs_frr() => wait_for_isis(self),
            _ => wait_for_bird(self),
        }
    }
}

/// Under a controller, BIRD is only a fallback, so any route to each loopback will do.
fn wait_for_bird(lab: &Lab) -> Result<()> {
    let count = lab.topology.routers.len();
    let mut joined = UnionFind::new(count);
    for [a, b] in lab.topology.links.iter().map(|link| link.routers()) {
        joined.union(a, b);
    }
    for router in 0..count {
        let (name, netlink) =
            (&lab.topology.routers[router].name, lab.netlink(Node::Router(router))?);
        wait_for(lab.patience(), || {
            lab.expect_running(Daemon::Bird(router))?;
            let others = (0..count).filter(|&other| joined.equiv(other, router));
            let mut loopbacks = others.flat_map(Topology::loopbacks);
            let missing = loopbacks.find(|&to| netlink.route_to(to, 0).is_none());
            Ok(missing.map(|address| format!("OSPF has given {name} no route to {address}")))
        })?;
    }
    Ok(())
}

/// Waits until every adjacency is up, and no LSP has changed for a while.
fn wait_for_isis(lab: &Lab) -> Result<()> {
    let routers = 0..lab.topology.routers.len();
    let mut daemons = routers.map(|it| lab.frr(it, "isisd")).collect::<Result<Vec<_>>>()?;
    let (mut versions, mut changed) = (Vec::new(), Instant::now());
    wait_for(2 * lab.patience(), || {
        std::thread::sleep(Duration::from_millis(100));
        let mut latest = Vec::new();
        for (router, isisd) in daemons.iter_mut().enumerate() {
            let links = lab.topology.links.iter().filter(|it| it.routers().contains(&router));
            if isisd.ask("show isis neighbor")?.matches(" Up ").count() < links.count() {
                changed = Instant::now();
                let name = &lab.topology.routers[router].name;
                return Ok(Some(format!("{name} lacks an IS-IS adjacency")));
            }
            let list = isisd.ask("show isis database")?;
            latest.extend(
                list.split_whitespace().filter(|it| it.starts_with("0x")).map(String::from),
            );
        }
        if latest != versions {
            versions = latest;
            changed = Instant::now();
        }
        Ok((changed.elapsed() < CALM).then(|| "IS-IS has not settled".into()))
    })
}

/// Waits until OSPF or BGP has given each router the shortest paths of the network with no failure.
fn wait_for_shortest_paths(lab: &Lab) -> Result<()> {
    let (topology, cost) = (&lab.topology, ospf_cost(&lab.topology));
    let is_bgp = lab.manifest.routing == Routing::Bgp;
    let paths = ShortestPaths::new(topology, |metric| if is_bgp { 1 } else { cost(metric) });
    let mut unsettled_at = Instant::now();
    wait_for(2 * lab.patience(), || {
        std::thread::sleep(Duration::from_millis(100));
        for router in 0..topology.routers.len() {
            for daemon in lab.routing_daemons(router)? {
                lab.expect_running(daemon)?;
            }
            if let Some(loopback) = first_wrong_route(lab, router, &paths)? {
                unsettled_at = Instant::now();
                let name = &topology.routers[router].name;
                return Ok(Some(format!("{name} lacks its shortest paths to {loopback}")));
            }
        }
        Ok((unsettled_at.elapsed() < CALM).then(|| "the routes have not settled".into()))
    })
}

fn first_wrong_route(lab: &Lab, router: RouterId, paths: &ShortestPaths) -> Result<Option<IpNet>> {
    let netlink = lab.netlink(Node::Router(router))?;
    let (found, interfaces) = (next_hops_in_kernel(&netlink)?, netlink.interfaces()?);
    let ifindex = |link: usize| {
        let end = lab.topology.links[link].ends.iter().find(|end| end.router == router)?;
        Some(interfaces.iter().find(|it| Some(&it.name) == end.interface.as_ref())?.index)
    };
    for other in (0..lab.topology.routers.len()).filter(|&other| other != router) {
        let links = paths.first_links(router, &[Origin { router: other, metric: 0 }]);
        let wanted: BTreeSet<_> = links.into_iter().filter_map(ifindex).collect();
        for loopback in Topology::loopbacks(other).map(IpNet::from) {
            let in_use: BTreeSet<_> = found.get(&loopback).into_iter().flatten().copied().collect();
            if !wanted.is_empty() && in_use != wanted {
                return Ok(Some(loopback));
            }
        }
    }
    Ok(None)
}
