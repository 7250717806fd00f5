//! Plans one router of an IS-IS or OSPF network from its database, for the standard wire.

mod area;
mod destinations;
mod families;
mod labels;
mod ospf;
mod paths;
mod ports;
mod router;
mod rules;
mod together;
pub mod verify;

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::{FxBuildHasher, FxHashSet};

use self::area::Area;
use self::destinations::Destination;
pub use self::paths::{Backup, NextHop, Paths, RouterPaths};
pub use self::ports::Neighbour;
use self::router::Router;
pub use self::together::{Coverage, Together};
use crate::Label;
use crate::ir::{MAX_PORTS, PortId};
use crate::read::lsdb::{Database, Node};
use crate::topology::Protection;

#[derive(Debug, thiserror::Error)]
pub enum Unplannable {
    #[error("no LSP is marked as this router's own")]
    NoOwnLsp,
    #[error("this router has more than {MAX_PORTS} neighbours")]
    TooManyNeighbours,
}

/// The IGP's own next hops for the router that printed the database, and a backup for each.
pub fn plan_paths(
    levels: &[Database],
    neighbours: &[Neighbour],
    protect: Protection,
) -> Result<RouterPaths, Unplannable> {
    if neighbours.len() > MAX_PORTS {
        return Err(Unplannable::TooManyNeighbours);
    }
    let areas = Area::all(levels, neighbours);
    let own = areas.first().ok_or(Unplannable::NoOwnLsp)?.own_node();

    let mut tables = Tables::default();
    let routers: Vec<_> = areas.iter().map(|area| Router::new(area, protect)).collect();
    routers.iter().for_each(|router| tables.add_adjacencies(router));
    if areas[0].database.scope.is_ospf {
        tables.add_ospf_routes(&routers);
    } else {
        tables.add_isis_routes(&routers);
    }
    let ports = (0..neighbours.len()).filter_map(PortId::new);
    for (port, neighbour) in ports.clone().zip(neighbours).filter(|(_, it)| it.is_on_lan) {
        tables.add_lan_adjacency(port, neighbour);
    }
    let is_linked = |&port: &PortId| areas.iter().any(|area| area.edge_on(port).is_some());
    Ok(RouterPaths {
        name: own.name.clone(),
        system_id: match areas[0].database.scope.is_ospf {
            true => own.id.clone(),
            false => own.system_id().unwrap_or_default(),
        },
        sid: tables.paths.own_labels.first().copied().unwrap_or_else(|| salt(own)),
        addresses: loopbacks(own),
        linked: ports.clone().filter(is_linked).collect(),
        probe_labels: ports.map(|port| probe_label(&areas, port)).collect(),
        ..tables.paths
    })
}

/// An adjacency SID comes first, as our node SID may lead the neighbour over another link.
fn probe_label(areas: &[Area], port: PortId) -> Option<Label> {
    let edges = areas.iter().filter_map(|area| Some((area, area.edge_on(port)?)));
    let sids = edges.clone().flat_map(|(area, edge)| area.adjacency_sids(edge.to, edge.link));
    let unprotected = sids.filter(|sid| !sid.is_protected).min_by_key(|sid| sid.is_ipv6);
    unprotected.and_then(|sid| Label::new(sid.label).ok()).or_else(|| {
        edges.into_iter().find_map(|(area, edge)| {
            area.label_at(edge.to, area.node_sid(area.own, false)?.index()?)
        })
    })
}

/// A router with no SID still needs a number of its own for the flow hash.
fn salt(own: &Node) -> Label {
    Label::new((FxBuildHasher.hash_one(&own.id) >> 44) as u32).unwrap_or(Label::MIN)
}

/// One of each family, with a node SID if there is such.
fn loopbacks(own: &Node) -> Vec<IpAddr> {
    let of_family = |is_ipv6| {
        let hosts = own.prefixes.iter().filter(|it| it.net.prefix_len() == it.net.max_prefix_len());
        let hosts = hosts.filter(|it| it.net.addr().is_ipv6() == is_ipv6);
        hosts.min_by_key(|it| !it.sid.is_some_and(|sid| sid.is_node)).map(|it| it.net.addr())
    };
    [false, true].into_iter().filter_map(of_family).collect()
}

/// A router's prefixes and labels as they are filled in. The first entry for each stays.
#[derive(Default)]
struct Tables {
    paths: RouterPaths,
    /// Destinations that go alike share one value.
    distinct: FxHashSet<Arc<Paths>>,
}

impl Tables {
    fn add_adjacencies(&mut self, router: &Router) {
        for (edge, sid) in router.area.own_adjacency_sids() {
            if let Some(label) = Label::new(sid.label).ok().filter(|it| self.is_free(it)) {
                let paths = self.share(router.across(edge, sid));
                self.paths.labels.insert(label, paths);
            }
        }
    }

    /// FRR floods its LAN adjacency SIDs for IPv6, but leaves them out when it prints its own LSP.
    /// Other routers' repairs use them, so they are taken from the neighbour's description.
    fn add_lan_adjacency(&mut self, port: PortId, neighbour: &Neighbour) {
        for label in neighbour.labels.iter().filter_map(|&label| Label::new(label).ok()) {
            if self.is_free(&label) {
                let primaries = vec![NextHop::popping(port)];
                let paths = self.share(Paths { primaries, backups: Vec::new() });
                self.paths.labels.insert(label, paths);
            }
        }
    }

    /// RFC 5302, section 3.3: a route within the area beats one of level 2, and that a leaked one.
    fn add_isis_routes(&mut self, routers: &[Router]) {
        for is_leaked in [false, true] {
            for router in routers {
                let destinations =
                    router.area.destinations.iter().filter(|to| to.is_leaked == is_leaked);
                destinations.for_each(|to| self.add_destination(router, to));
            }
        }
    }

    fn add_destination(&mut self, router: &Router, to: &Destination) {
        if self.paths.prefixes.contains_key(&to.net) || self.paths.own_prefixes.contains(&to.net) {
            return;
        }
        let own = router.area.own;
        let label = to.index().and_then(|index| router.area.label_at(own, index));
        if to.exits.iter().any(|exit| exit.router == own) {
            self.add_prefix(to.net, label, None);
        } else if let Some(paths) = router.toward(to) {
            self.add_prefix(to.net, label, Some(paths));
        }
    }

    fn add_ospf_routes(&mut self, routers: &[Router]) {
        ospf::plan(routers, |net, label, paths| self.add_prefix(net, label, paths));
    }

    /// One without paths is the router's own.
    fn add_prefix(&mut self, net: IpNet, label: Option<Label>, paths: Option<Paths>) {
        let label = label.filter(|label| self.is_free(label));
        if let Some(paths) = paths {
            let paths = self.share(paths);
            self.paths.labels.extend(label.map(|label| (label, paths.clone())));
            self.paths.prefixes.insert(net, paths);
        } else {
            self.paths.own_prefixes.insert(net);
            self.paths.own_labels.extend(label);
        }
        self.paths.prefix_labels.extend(label.map(|label| (net, label)));
    }

    fn is_free(&self, label: &Label) -> bool {
        !self.paths.labels.contains_key(label) && !self.paths.own_labels.contains(label)
    }

    fn share(&mut self, paths: Paths) -> Arc<Paths> {
        if let Some(known) = self.distinct.get(&paths) {
            return known.clone();
        }
        let paths = Arc::new(paths);
        self.distinct.insert(paths.clone());
        paths
    }
}
