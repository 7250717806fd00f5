//! What every part of the planning reads: the graph, its distances and its SIDs.

use ipnet::IpNet;

use super::anycast::Anycast;
use super::fold::Leg;
use super::ports::max_depth;
use super::sids::Sids;
use crate::ir::{MAX_NEXT_HOPS, PlanLink, Port, PortId, RouterRules};
use crate::paths::{Distances, Edge, Graph, Repairer, RiskGroups};
use crate::topology::{LinkId, RouterId, Topology};
use crate::{Depth, Segment};

pub(super) struct Network<'a> {
    pub topology: &'a Topology,
    pub distances: Distances,
    pub risk_groups: RiskGroups<'a>,
    pub links: &'a [PlanLink],
    pub sids: Sids,
    /// By router: the prefixes that it alone has.
    pub attached: Vec<Vec<IpNet>>,
    pub anycasts: Vec<Anycast>,
    /// The routers whose stacks are bounded more tightly than the network's.
    pub shallow: Vec<(RouterId, Depth)>,
    pub has_links_down: bool,
}

impl<'a> Network<'a> {
    pub(super) fn new(
        topology: &'a Topology,
        ports: &[Vec<Port>],
        links: &'a [PlanLink],
        down: &[LinkId],
        running: &[&RouterRules],
    ) -> Self {
        let limits =
            (0..topology.routers.len()).map(|router| (router, max_depth(topology, router)));
        let no_transit = topology.routers.iter().map(|router| router.no_transit);
        let graph = Graph::new(no_transit.collect(), links, down);
        let exits = topology.exits();
        let mut sids = Sids::assign(topology, ports, running);
        Self {
            topology,
            anycasts: Anycast::all(exits.shared, topology, &graph, &mut sids),
            distances: Distances::new(graph),
            risk_groups: RiskGroups::new(links),
            links,
            sids,
            attached: exits.own,
            has_links_down: !down.is_empty(),
            shallow: limits.filter(|&(_, limit)| limit < topology.settings.max_depth).collect(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.topology.routers.len()
    }

    pub(super) fn repairer(&self, router: RouterId, edge: &Edge) -> Repairer<'_> {
        Repairer::new(
            &self.distances,
            &self.risk_groups,
            self.topology.settings.protect,
            router,
            edge,
        )
    }

    pub(super) fn destinations_behind(
        &self,
        router: RouterId,
        edge: &Edge,
    ) -> impl Iterator<Item = RouterId> {
        (0..self.len()).filter(move |&to| self.distances.is_primary(router, edge, to))
    }

    /// The port by which `router` meets `link`, and the router at the other end.
    pub(super) fn across(&self, router: RouterId, link: LinkId) -> (PortId, RouterId) {
        let link = &self.links[link];
        let local = usize::from(link.routers[1] == router);
        (link.ports[local], link.routers[1 - local])
    }

    /// The equal-cost ports that carry traffic from `router` to `destination`.
    pub(super) fn group(
        &self,
        router: RouterId,
        destination: RouterId,
    ) -> impl Iterator<Item = PortId> {
        self.distances.next_hops(router, destination).map(|edge| edge.port).take(MAX_NEXT_HOPS)
    }

    /// The next hops toward the nearest exits. An exit that is its own nearest has none.
    pub(super) fn anycast_hops<'n>(
        &'n self,
        router: RouterId,
        anycast: &'n Anycast,
    ) -> impl Iterator<Item = &'n Edge> {
        let graph = &self.distances.graph;
        let leads_there = move |edge: &&Edge| {
            graph.leads_to_nearest(router, edge, &anycast.set.exits, &anycast.costs)
        };
        graph.edges(router).iter().filter(leads_there).take(MAX_NEXT_HOPS)
    }

    pub(super) fn anycast_group(&self, router: RouterId, anycast: &Anycast) -> Vec<PortId> {
        self.anycast_hops(router, anycast).map(|edge| edge.port).collect()
    }

    /// Turns segments into legs, for a packet that `sender` hands to `start`.
    pub(super) fn legs(
        &self,
        sender: RouterId,
        mut start: RouterId,
        segments: &[Segment],
    ) -> Vec<Leg> {
        let mut sender = Some(sender);
        let leg = |segment: &Segment| {
            let (label, end) = match *segment {
                Segment::Node(to) => (self.sids.nodes[to], to),
                Segment::Adjacency(link) => {
                    let (port, to) = self.across(start, link);
                    (self.sids.adjacency(start, port), to)
                }
            };
            let sender = sender.take();
            let on_the_way = self.shallow.iter().filter(|&&(router, _)| {
                Some(router) == sender || self.distances.passes(start, router, end)
            });
            let limit = on_the_way.map(|&(_, limit)| limit).min();
            let room = limit.unwrap_or(self.topology.settings.max_depth).get().into();
            Leg { label, start: std::mem::replace(&mut start, end), room }
        };
        segments.iter().map(leg).collect()
    }
}
