//! Plans one router of an IS-IS or OSPF network from its database, for the standard wire.

mod area;
mod destinations;
mod families;
mod labels;
mod neighbour;
mod ospf;
mod paths;

mod router;
mod rules;
mod tables;
mod together;
pub mod verify;

use std::hash::BuildHasher;
use std::net::IpAddr;

use rustc_hash::FxBuildHasher;

use self::area::Area;
pub use self::neighbour::Neighbour;
pub use self::paths::{Backup, NextHop, Paths, RouterPaths};
use self::router::Router;
use self::tables::Tables;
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
    let is_ospf = areas[0].database.scope.is_ospf;
    if is_ospf {
        tables.add_ospf_routes(&routers);
    } else {
        tables.add_isis_routes(&routers);
    }
    let ports = (0..neighbours.len()).filter_map(PortId::new);
    for (port, neighbour) in ports.clone().zip(neighbours).filter(|(_, it)| it.is_on_lan) {
        tables.add_lan_adjacency(port, neighbour);
    }
    let paths = tables.into_paths();
    let is_linked = |&port: &PortId| areas.iter().any(|area| area.edge_on(port).is_some());
    Ok(RouterPaths {
        name: own.name.clone(),
        system_id: if is_ospf { own.id.clone() } else { own.system_id().unwrap_or_default() },
        sid: paths.own_labels.first().copied().unwrap_or_else(|| salt(own)),
        addresses: loopbacks(own),
        linked: ports.clone().filter(is_linked).collect(),
        probe_labels: ports.map(|port| probe_label(&areas, port)).collect(),
        ..paths
    })
}

/// The label that makes a neighbour send a probe back. Its adjacency SID toward us is preferred, as
/// our node SID may lead the neighbour over another link.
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

/// One host address of each family. An address with a node SID is preferred.
fn loopbacks(own: &Node) -> Vec<IpAddr> {
    let of_family = |is_ipv6| {
        let hosts = own.prefixes.iter().filter(|it| it.net.prefix_len() == it.net.max_prefix_len());
        let hosts = hosts.filter(|it| it.net.addr().is_ipv6() == is_ipv6);
        hosts.min_by_key(|it| !it.sid.is_some_and(|sid| sid.is_node)).map(|it| it.net.addr())
    };
    [false, true].into_iter().filter_map(of_family).collect()
}
