//! The routes that the daemons have really installed, and where they take a packet.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::Value;

use super::network::{Network, Version};

const IMPLICIT_NULL: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Hop {
    pub link: usize,
    pub router: usize,
    pub labels: Vec<u32>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Route {
    pub is_from_ospf: bool,
    /// Those that are routers. A packet that takes no such hop has arrived.
    pub hops: BTreeSet<Hop>,
    /// It leads to a host, onto a link, or to an address by which OSPFv3 knows no neighbour.
    pub has_other_hops: bool,
}

/// One router's, for one version.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Table {
    pub routes: BTreeMap<IpNet, Route>,
    /// Where each of its adjacency SIDs leads.
    pub adjacencies: BTreeMap<u32, Hop>,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn hop(network: &Network, interface: &Value, gateway: &Value) -> Option<Hop> {
    let link = interface.as_str()?.strip_prefix('e')?.parse().ok()?;
    let router = network.router_at(link, gateway.as_str()?.parse().ok()?)?;
    Some(Hop { link, router, labels: Vec::new() })
}

impl Route {
    fn new(network: &Network, is_from_ospf: bool, listed: &[Value]) -> Self {
        let hops: Vec<_> =
            listed.iter().map(|it| hop(network, &it["dev"], &it["gateway"])).collect();
        let is_global = |it: &Value| it["gateway"].as_str().is_some_and(|it| it.starts_with("fd"));
        let has_other_hops = hops.contains(&None) || listed.iter().any(is_global);
        Self { is_from_ospf, hops: hops.into_iter().flatten().collect(), has_other_hops }
    }
}

impl Table {
    /// From `ip -json route show table all`.
    pub(super) fn of_kernel(network: &Network, version: Version, routes: &Value) -> Self {
        let mut routes: Vec<_> = list(routes).iter().collect();
        // The best comes last, and stays.
        routes.sort_by_key(|it| (it["type"] == "local", std::cmp::Reverse(it["metric"].as_u64())));
        let read = |route: &Value| {
            let net = match route["dst"].as_str()? {
                "default" => version.external(0),
                net => net.parse().or_else(|_| net.parse::<IpAddr>().map(IpNet::from)).ok()?,
            };
            let hops = route.get("nexthops").map_or(std::slice::from_ref(route), list);

            let is_from_ospf = ["ospf", "bird"].iter().any(|it| route["protocol"] == *it);
            Some((net, Route::new(network, is_from_ospf, hops)))
        };
        Self { routes: routes.into_iter().filter_map(read).collect(), ..Self::default() }
    }

    /// A kernel without MPLS gets ospfd's routes bare, so their labels are taken from ospfd.
    pub(super) fn add_labels(&mut self, network: &Network, sids: &Value) {
        for prefix in list(&sids["srNodes"]).iter().flat_map(|node| list(&node["extendedPrefix"])) {
            let net: IpNet = prefix["prefix"].as_str().unwrap().parse().unwrap();
            for it in list(&prefix["prefixRoute"]) {
                let (Some(route), Some(bare)) =
                    (self.routes.get_mut(&net), hop(network, &it["interface"], &it["nexthop"]))
                else {
                    continue;
                };
                let label = it["outputLabel"].as_u64().unwrap() as u32;
                if label != IMPLICIT_NULL && route.hops.remove(&bare) {
                    route.hops.insert(Hop { labels: vec![label], ..bare });
                }
            }
        }
        let own = list(&sids["srNodes"]).iter().filter(|node| node["routerID"] == sids["srdbID"]);
        for it in own.flat_map(|node| list(&node["extendedLink"])) {
            let hop = hop(network, &it["interface"], &it["nexthop"]);
            self.adjacencies.extend(hop.map(|hop| (it["sid"].as_u64().unwrap() as u32, hop)));
        }
    }

    fn longest_match(&self, net: IpNet) -> Option<&Route> {
        std::iter::successors(Some(net), IpNet::supernet).find_map(|it| self.routes.get(&it))
    }
}

/// All that the branches of a packet's way have met.
#[derive(Debug, Default)]
pub(super) struct Trail {
    pub routers: BTreeSet<usize>,
    pub links: BTreeSet<usize>,
    /// Some branch goes round in a circle, or ends where it should not.
    pub is_lost: bool,
    /// Those that have no route at all.
    pub lacking: BTreeSet<usize>,
    /// Those that have the prefix, or that stand as ABRs for what lies behind them.
    pub ends: BTreeSet<usize>,
}

pub(super) struct Forwarding<'a> {
    pub network: &'a Network,
    pub version: Version,
    pub tables: Vec<&'a Table>,
}

impl Forwarding<'_> {
    /// Of a packet that is sent over a hop.
    pub(super) fn trail(&self, hop: &Hop, net: IpNet) -> Trail {
        let mut trail = Trail::default();
        self.cross(hop, &hop.labels, net, &mut Vec::new(), &mut trail);
        trail
    }

    fn cross(
        &self,
        hop: &Hop,
        labels: &[u32],
        net: IpNet,
        way: &mut Vec<usize>,
        trail: &mut Trail,
    ) {
        trail.links.insert(hop.link);
        trail.routers.insert(hop.router);
        // A repair may pass a router again with fewer labels, but no oftener than it has labels.
        if way.iter().filter(|&&it| it == hop.router).count() > 2 {
            trail.is_lost = true;
        } else if !trail.is_lost {
            way.push(hop.router);
            self.forward(hop.router, labels, net, way, trail);
            way.pop();
        }
    }

    fn forward(
        &self,
        at: usize,
        labels: &[u32],
        net: IpNet,
        way: &mut Vec<usize>,
        trail: &mut Trail,
    ) {
        let table = self.tables[at];
        let Some((&top, below)) = labels.split_first() else {
            let Self { network, version, .. } = *self;
            let is_range =
                |area| network.has_range(version, area, at) && net == version.range(area);
            let route = table.longest_match(net);
            // Two ospf6d take each other's default routes, which are meant for a stub area.
            let is_default = net.prefix_len() == 0
                && network.is_abr(at)
                && (route.is_none() || network.runs_ospf6d(version));
            if is_default || (0..network.areas.len()).any(is_range) {
                trail.ends.insert(at);
                return;
            }
            if route.is_some_and(|route| route.hops.is_empty()) {
                trail.ends.insert(at);
            }
            trail.is_lost |= route.is_none();
            trail.lacking.extend(route.is_none().then_some(at));
            let hops = route.iter().flat_map(|route| &route.hops);
            return hops.for_each(|hop| self.cross(hop, &[], net, way, trail));
        };
        if let Some(hop) = table.adjacencies.get(&top) {
            return self.cross(hop, below, net, way, trail);
        }
        let owner = if top == 0 { at } else { (top as usize).wrapping_sub(20_000 + 1000 * at) };
        let route =
            (owner < self.tables.len()).then(|| table.routes.get(&self.version.loopback(owner)));
        match route.flatten() {
            // ospfd accepts its own label only if it has asked for that.
            Some(_) if owner == at && (top == 0 || at % 3 == 1) => {
                self.forward(at, below, net, way, trail)
            }
            Some(route) if !route.hops.is_empty() => {
                for hop in &route.hops {
                    self.cross(hop, &[&hop.labels, below].concat(), net, way, trail);
                }
            }
            _ => trail.is_lost = true,
        }
    }
}
