//! One level's topology as a graph, with its prefixes and its SIDs.

use rustc_hash::FxHashSet;

use super::Neighbour;
use super::destinations::{self, Destination};
use super::families::Families;
use crate::ir::{Exit, PlanLink, PortId};
use crate::paths::{Cost, DOWN, Distances, Edge, Graph};
use crate::read::lsdb::{AdjacencySid, Attachment, Database, Node, PrefixSid};
use crate::topology::{LinkId, RouterId};
use crate::{Label, Metric};

/// RFC 5305, section 4: a prefix that is further than this has no route.
const MAX_PATH_COST: Cost = 0xfe00_0000;

/// A router's id here is its position in the database.
pub(super) struct Area<'a> {
    pub database: &'a Database,
    pub own: RouterId,
    pub links: Vec<PlanLink>,
    attachments: Vec<[Attachment<'a>; 2]>,
    families: Families,
    /// The router's own links that do not carry the family. No LSP says so, and other routers still
    /// count on them.
    pub closed: Vec<LinkId>,
    /// By port.
    pub neighbours: &'a [Neighbour],
    /// The distances as the other routers reckon them.
    pub distances: Distances,
    /// The distances as this router reckons them, if they differ. It takes no closed link. Nor does
    /// it take a path back through itself, which links of metric 0 could make as short as the best.
    own_distances: Option<Distances>,
    pub destinations: Vec<Destination>,
    /// By router, for IPv4 and IPv6: the destination that is its node SID.
    node_sids: Vec<[Option<usize>; 2]>,
}

impl<'a> Area<'a> {
    /// Makes an area for each shortest-path tree of each level that the router is in, level 1
    /// first.
    pub(super) fn all(levels: &'a [Database], neighbours: &'a [Neighbour]) -> Vec<Self> {
        let mut areas = Vec::new();
        for database in levels {
            let Some(own) = position_of_own(database) else { continue };
            for &families in Families::of(database, &database.nodes[own], neighbours) {
                let mut area = Self::new(database, own, neighbours, families);
                if heeds_attached_bit(database, levels) {
                    destinations::add_attached(&mut area.destinations, database, families);
                }
                areas.push(area);
            }
        }
        areas.sort_by_key(|area| area.database.scope.number);
        areas
    }

    fn new(
        database: &'a Database,
        own: RouterId,
        neighbours: &'a [Neighbour],
        families: Families,
    ) -> Self {
        let wiring = database.wiring(families == Families::Ipv6Topology);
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
        let is_open = |link: &PlanLink| {
            families.is_run_by(&database.nodes[own])
                && families.reaches(&neighbours[link.ports[0].index()])
        };
        let own_links = links.iter().enumerate().filter(|(_, link)| link.routers[0] == own);
        let closed: Vec<_> = own_links.filter(|(_, it)| !is_open(it)).map(|(id, _)| id).collect();

        let metric = |link: LinkId, end: usize| Cost::from(attachments[link][end].adjacency.metric);
        let no_transit: Vec<_> = database.nodes.iter().map(|it| !families.may_cross(it)).collect();
        let has_free_link = attachments.iter().flatten().any(|end| end.adjacency.metric == 0);
        let own_distances = (has_free_link || !closed.is_empty()).then(|| {
            let mut no_transit = no_transit.clone();
            no_transit[own] = true;
            let cost = |link, end| if closed.contains(&link) { DOWN } else { metric(link, end) };
            Distances::on_demand(Graph::with_costs(no_transit, &links, cost))
        });
        let destinations = destinations::advertised(database, families);
        Self {
            database,
            own,
            distances: Distances::on_demand(Graph::with_costs(no_transit, &links, metric)),
            own_distances,
            links,
            attachments,
            families,
            closed,
            neighbours,
            node_sids: node_sids(database, &destinations),
            destinations,
        }
    }

    /// The own links that start a shortest path to the nearest exits.
    pub(super) fn first_hops(&self, to: &Destination) -> Vec<&Edge> {
        let distances = self.own_distances.as_ref().unwrap_or(&self.distances);
        let cost = |exit: &Exit| distances.between(self.own, exit.router) + Cost::from(exit.metric);
        let least = to.exits.iter().map(cost).min().filter(|&least| least <= MAX_PATH_COST);
        let nearest = || to.exits.iter().filter(|exit| Some(cost(exit)) == least);
        let leads_there =
            |edge: &&Edge| nearest().any(|exit| distances.is_primary(self.own, edge, exit.router));
        distances.graph.edges(self.own).iter().filter(leads_there).collect()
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
        let (local, remote) =
            if first.router == router { (first, second) } else { (second, first) };
        let is_lan = self.links[link].lan.is_some();
        local.adjacency.sids.iter().filter(move |sid| !is_lan || sid.member == Some(remote.router))
    }

    /// The label that a router gives a SID's index (RFC 8660, section 2.4).
    pub(super) fn label_at(&self, router: RouterId, index: u32) -> Option<Label> {
        let mut block = self.families.block_of(&self.database.nodes[router])?;
        Label::new(block.nth(index as usize)?).ok()
    }

    /// A router's node SID. That of the other family serves too, where both follow one topology.
    pub(super) fn node_sid(&self, router: RouterId, is_ipv6: bool) -> Option<&Destination> {
        let sids = self.node_sids[router];
        Some(&self.destinations[sids[usize::from(is_ipv6)].or(sids[usize::from(!is_ipv6)])?])
    }

    pub(super) fn routers_without_sr(&self) -> Vec<RouterId> {
        let nodes = self.database.nodes.iter().enumerate();
        let lacks_sr = |node: &Node| !node.is_lan && self.families.block_of(node).is_none();
        let plain = nodes.filter(|&(id, node)| lacks_sr(node) && id != self.own);
        plain.map(|(id, _)| id).collect()
    }
}

fn position_of_own(database: &Database) -> Option<RouterId> {
    database.nodes.iter().position(|node| node.is_own && !node.is_lan)
}

/// FRR takes a default route from the attached bit only while it has no adjacency in level 2.
fn heeds_attached_bit(database: &Database, levels: &[Database]) -> bool {
    let has_adjacency = |level: &Database| {
        position_of_own(level).is_some_and(|own| !level.nodes[own].adjacencies.is_empty())
    };
    let mut of_instance = levels.iter().filter(|it| it.scope.instance == database.scope.instance);
    !database.scope.is_ospf
        && database.scope.number == 1
        && !of_instance.any(|it| it.scope.number == 2 && has_adjacency(it))
}

/// Pairs our own links with neighbours, the surest match first. Each is paired at most once.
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

fn node_sids(database: &Database, destinations: &[Destination]) -> Vec<[Option<usize>; 2]> {
    let mut sids = vec![[None; 2]; database.nodes.len()];
    for (position, to) in destinations.iter().enumerate() {
        if let ([exit], [Some(PrefixSid { is_node: true, .. })]) = (&to.exits[..], &to.sids[..]) {
            sids[exit.router][usize::from(to.is_ipv6())].get_or_insert(position);
        }
    }
    sids
}
