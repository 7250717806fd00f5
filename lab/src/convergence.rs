//! Waits until the routers' kernels have the routes that their daemons must arrive at.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::{FibKey, FibNotice, FibObject, FibTarget, Netlink, OwnKey, OwnKind};
use sidestep_planner::topology::{Node, RouterId, Topology};

use crate::build::bird::ospf_cost;
use crate::interrupt::wait_for;
use crate::paths::ShortestPaths;
use crate::{Lab, Routing};

/// BIRD calculates once a second, and an agent then asks it for its database.
const CALM: Duration = Duration::from_millis(1500);

/// The interface of each next hop of each prefix's best route, in order.
fn exits_in_kernel(netlink: &Netlink) -> Result<HashMap<IpNet, Vec<u32>>> {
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
    routes.sort_by_key(|route| std::cmp::Reverse(route.metric));
    let exits = routes.into_iter().filter_map(|route| {
        let FibKey::Prefix { table: 254, prefix } = route.key else { return None };
        let mut exits: Vec<_> = match route.target {
            FibTarget::Hops(hops) => hops.iter().map(|hop| hop.ifindex).collect(),
            FibTarget::Object(id) => match objects.get(&id)? {
                FibObject::Hop(hop) => vec![hop.ifindex],
                FibObject::Group { members, .. } => {
                    members.iter().filter_map(|it| of_object(&it.0)).collect()
                }
            },
            _ => return None,
        };
        exits.sort_unstable();
        Some((prefix, exits))
    });
    Ok(exits.collect())
}

impl Lab {
    /// For OSPF and BGP, with nothing failed.
    pub(crate) fn wait_for_shortest_paths(&self) -> Result<()> {
        let (topology, cost) = (&self.topology, ospf_cost(&self.topology));
        let is_bgp = self.manifest.routing == Routing::Bgp;
        let paths = ShortestPaths::new(topology, |metric| if is_bgp { 1 } else { cost(metric) });
        let mut unsettled_at = Instant::now();
        wait_for(2 * self.patience(), || {
            std::thread::sleep(Duration::from_millis(100));
            for router in 0..topology.routers.len() {
                self.routing_daemons(router)?
                    .into_iter()
                    .try_for_each(|it| self.expect_running(it))?;
                if let Some(loopback) = self.first_wrong_route(router, &paths)? {
                    unsettled_at = Instant::now();
                    let name = &topology.routers[router].name;
                    return Ok(Some(format!("{name} lacks its shortest paths to {loopback}")));
                }
            }
            Ok((unsettled_at.elapsed() < CALM).then(|| "the routes have not settled".into()))
        })
    }

    fn first_wrong_route(&self, router: RouterId, paths: &ShortestPaths) -> Result<Option<IpNet>> {
        let netlink = self.namespace(Node::Router(router))?.run(|| Ok(Netlink::open()?))?;
        let (found, interfaces) = (exits_in_kernel(&netlink)?, netlink.interfaces()?);
        let ifindex = |link: usize| {
            let end = self.topology.links[link].ends.iter().find(|end| end.router == router)?;
            Some(interfaces.iter().find(|it| Some(&it.name) == end.interface.as_ref())?.index)
        };
        let others = (0..self.topology.routers.len()).filter(|&other| other != router);
        let mut wrong = others.flat_map(|other| {
            let links = paths.first_links(router, &[(other, 0)]);
            let wanted: BTreeSet<_> = links.into_iter().filter_map(ifindex).collect();
            let is_wrong = |prefix: &IpNet| {
                !wanted.is_empty()
                    && found.get(prefix).is_none_or(|it| {
                        !it.iter().collect::<BTreeSet<_>>().into_iter().eq(&wanted)
                    })
            };
            Topology::loopbacks(other).map(IpNet::from).into_iter().find(is_wrong)
        });
        Ok(wrong.next())
    }
}
