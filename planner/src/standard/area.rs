//! One level's topology as a graph, with its prefixes and its SIDs.

use std::collections::BTreeMap;

use ipnet::IpNet;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::Neighbour;
use crate::ir::{Exit, PlanLink, PortId};
use crate::paths::{Distances, Edge, Graph};
use crate::read::lsdb::{AdjacencySid, Attachment, Database, Node, PrefixSid};
use crate::topology::{LinkId, RouterId};
use crate::{Label, Metric};

/// A prefix, and the routers that advertise it.
#[derive(Clone)]
pub(super) struct Destination {
    pub net: IpNet,
    pub exits: SmallVec<[Exit; 2]>,
    /// As each exit advertises it.
    pub sids: SmallVec<[Option<PrefixSid>; 2]>,
    pub is_leaked: bool,
}

impl Destination {
    pub(super) fn index(&self) -> Option<u32> {
        self.sids.iter().flatten().map(|sid| sid.index).min()
    }

    pub(super) fn is_ipv6(&self) -> bool {
        self.net.addr().is_ipv6()
    }
}

/// Routers have their positions in the database.
pub(super) struct Area<'a> {
    pub database: &'a Database,
    pub own: RouterId,
    pub links: Vec<PlanLink>,
    attachments: Vec<[Attachment<'a>; 2]>,
    pub distances: Distances,
    pub destinations: Vec<Destination>,
    /// By router, for IPv4 and IPv6: the destination that is its node SID.
    node_sids: Vec<[Option<usize>; 2]>,
}

impl<'a> Area<'a> {
    /// IPv6 may have a topology of its own (RFC 5120). None if the router is not in this level.
    pub(super) fn all(database: &'a Database, neighbours: &[Neighbour]) -> Vec<Self> {
        let own = database.nodes.iter().position(|node| node.is_own && !node.is_lan);
        let Some(own) = own else { return Vec::new() };
        let only: &[_] =
            if database.topologies()[1] { &[Some(false), Some(true)] } else { &[None] };
        only.iter().map(|&only_ipv6| Self::new(database, own, neighbours, only_ipv6)).collect()
    }

    fn new(
        database: &'a Database,
        own: RouterId,
        neighbours: &[Neighbour],
        only_ipv6: Option<bool>,
    ) -> Self {
        let wiring = database.wiring(only_ipv6 == Some(true));
        let mut pairs = wiring.links;
        for (_, members) in &wiring.lans {
            for (index, &first) in members.iter().enumerate() {
                pairs.extend(members[index + 1..].iter().map(|&second| [first, second]));
            }
        }
        pairs.iter_mut().filter(|ends| ends[1].router == own).for_each(|ends| ends.reverse());
        let ports = assign_ports(&database.nodes, own, &pairs, neighbours);

        let usable = pairs.into_iter().zip(ports).filter_map(|(ends, port)| {
            let port = if ends[0].router == own { port? } else { PortId(0) };
            let metrics = ends.map(|end| Metric::new(end.adjacency.metric).unwrap_or(Metric::MIN));
            let to = ends[0].adjacency.to;
            let link = PlanLink {
                routers: ends.map(|end| end.router),
                ports: [port; 2],
                metrics,
                srlg: Vec::new(),
                lan: database.nodes[to].is_lan.then(|| to.to_string()),
            };
            Some((link, ends))
        });
        let (links, attachments): (Vec<_>, Vec<_>) = usable.unzip();
        let no_transit = database.nodes.iter().map(|node| node.no_transit).collect();
        let destinations = destinations(database, only_ipv6);
        Self {
            database,
            own,
            distances: Distances::on_demand(Graph::new(no_transit, &links, &[])),
            links,
            attachments,
            node_sids: node_sids(database, &destinations),
            destinations,
        }
    }

    pub(super) fn own_node(&self) -> &'a Node {
        &self.database.nodes[self.own]
    }

    pub(super) fn own_edges(&self) -> &[Edge] {
        self.distances.graph.edges(self.own)
    }

    pub(super) fn edge_on(&self, port: PortId) -> Option<&Edge> {
        self.own_edges().iter().find(|edge| edge.port == port)
    }

    pub(super) fn ports(&self) -> impl Iterator<Item = PortId> {
        self.own_edges().iter().map(|edge| edge.port)
    }

    pub(super) fn own_adjacency_sids(&self) -> impl Iterator<Item = (&Edge, &AdjacencySid)> {
        let sids = |edge: &Edge| self.adjacency_sids(self.own, edge.link);
        self.own_edges().iter().flat_map(move |edge| sids(edge).map(move |sid| (edge, sid)))
    }

    pub(super) fn adjacency_sids(
        &self,
        router: RouterId,
        link: LinkId,
    ) -> impl Iterator<Item = &'a AdjacencySid> + use<'a> {
        let [first, second] = self.attachments[link];
        let (near, far) = if first.router == router { (first, second) } else { (second, first) };
        let is_lan = self.links[link].lan.is_some();
        near.adjacency.sids.iter().filter(move |sid| !is_lan || sid.member == Some(far.router))
    }

    /// RFC 8660, section 2.4.
    pub(super) fn label_at(&self, router: RouterId, index: u32) -> Option<Label> {
        Label::new(self.database.nodes[router].block.clone()?.nth(index as usize)?).ok()
    }

    /// That of the other family serves too, where both follow one topology.
    pub(super) fn node_sid(&self, router: RouterId, is_ipv6: bool) -> Option<&Destination> {
        let sids = self.node_sids[router];
        Some(&self.destinations[sids[usize::from(is_ipv6)].or(sids[usize::from(!is_ipv6)])?])
    }

    pub(super) fn routers_without_sr(&self) -> Vec<RouterId> {
        let nodes = self.database.nodes.iter().enumerate();
        let plain = nodes.filter(|(id, it)| !it.is_lan && it.block.is_none() && *id != self.own);
        plain.map(|(id, _)| id).collect()
    }
}

/// Gives each of our own links the likeliest neighbour that no likelier link has.
fn assign_ports(
    nodes: &[Node],
    own: RouterId,
    pairs: &[[Attachment; 2]],
    neighbours: &[Neighbour],
) -> Vec<Option<PortId>> {
    let mut matches = Vec::new();
    for (link, &ends) in pairs.iter().enumerate().filter(|(_, ends)| ends[0].router == own) {
        for (index, neighbour) in neighbours.iter().enumerate() {
            matches.extend(neighbour.likeness(nodes, ends).map(|like| (like, link, index)));
        }
    }
    matches.sort_by_key(|&(likeness, ..)| std::cmp::Reverse(likeness));
    let (mut ports, mut taken) = (vec![None; pairs.len()], FxHashSet::default());
    for (_, link, index) in matches {
        if ports[link].is_none() && taken.insert(index) {
            ports[link] = PortId::new(index);
        }
    }
    ports
}

fn destinations(database: &Database, only_ipv6: Option<bool>) -> Vec<Destination> {
    let mut all = BTreeMap::new();
    for (router, node) in database.nodes.iter().enumerate() {
        let is_wanted = |net: IpNet| only_ipv6.is_none_or(|only| only == net.addr().is_ipv6());
        for prefix in node.prefixes.iter().filter(|prefix| is_wanted(prefix.net)) {
            let (net, is_leaked) = (prefix.net, prefix.is_leaked && database.scope.number == 1);
            let fresh =
                Destination { net, exits: SmallVec::new(), sids: SmallVec::new(), is_leaked };
            let to = all.entry(net).or_insert_with(|| fresh.clone());
            match (to.is_leaked, is_leaked) {
                (true, false) => *to = fresh,
                (false, true) => continue,
                _ => {}
            }
            // A router may list a prefix twice, as its own and as redistributed.
            match to.exits.last_mut().zip(to.sids.last_mut()) {
                Some((exit, sid)) if exit.router == router => {
                    (exit.metric, *sid) = (exit.metric.min(prefix.metric), sid.or(prefix.sid));
                }
                _ => {
                    to.exits.push(Exit { router, metric: prefix.metric });
                    to.sids.push(prefix.sid);
                }
            }
        }
    }
    // RFC 8660, section 2.5.1: of two prefixes with one SID, IPv4 wins, then the shorter, then the lower.
    let mut all: Vec<_> = all.into_values().collect();
    all.sort_by_key(|to| (to.is_ipv6(), to.net.prefix_len()));
    let mut indexes = FxHashSet::default();
    for to in all.iter_mut().filter(|to| to.index().is_some_and(|index| !indexes.insert(index))) {
        to.sids.fill(None);
    }
    all
}

fn node_sids(database: &Database, destinations: &[Destination]) -> Vec<[Option<usize>; 2]> {
    let mut sids = vec![[None; 2]; database.nodes.len()];
    for (position, to) in destinations.iter().enumerate() {
        if let ([exit], [Some(PrefixSid { is_node: true, .. })]) = (&to.exits[..], &to.sids[..]) {
            sids[exit.router][usize::from(to.is_ipv6())].get_or_insert(position);
        }
    }
    sids
}
