//! Writes segments as the labels that the routers along them advertise.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::NextHop;
use super::area::Area;
use super::destinations::Destination;
use crate::ir::{Exit, Stack};
use crate::paths::{Cost, Edge, Obstacle, UNREACHABLE};
use crate::topology::{LinkId, RouterId};
use crate::{Depth, Label, Repair, Segment};

pub(super) struct Encoder<'a> {
    area: &'a Area<'a>,
    without_sr: Vec<RouterId>,
    /// By a segment's start: the routers to which some shortest path crosses one without SR.
    out_of_reach: RefCell<FxHashMap<RouterId, Vec<bool>>>,
}

/// How a packet gets from some router to its destination.
enum LastLeg {
    Label(Label),
    /// The router is the destination, and wants its label popped.
    Arrived,
    /// The packet is routed by its IP header.
    Unlabelled,
}

impl LastLeg {
    fn finish(self, edge: &Edge, mut labels: Stack) -> NextHop {
        if let Self::Label(label) = self {
            labels.push(label);
        }
        let needs_last_label = matches!(self, Self::Unlabelled);
        NextHop { port: edge.port, labels, needs_last_label }
    }
}

impl<'a> Encoder<'a> {
    pub(super) fn new(area: &'a Area<'a>, without_sr: Vec<RouterId>) -> Self {
        Self { area, without_sr, out_of_reach: RefCell::default() }
    }

    /// A next hop with no repair segments, which leaves the rest of the path to the neighbour.
    pub(super) fn direct(&self, edge: &Edge, to: &Destination) -> NextHop {
        self.last_leg(edge.to, to).finish(edge, Stack::new())
    }

    /// With SR off, a router pushes no label, whatever the others advertise.
    pub(super) fn may_push(&self) -> bool {
        self.area.own_node().block.is_some()
    }

    /// RFC 8667, section 2.1.1.3.
    fn last_leg(&self, from: RouterId, to: &Destination) -> LastLeg {
        if !self.may_push() {
            return LastLeg::Unlabelled;
        }
        let label = to.index().and_then(|index| self.area.label_at(from, index));
        let own = to.exits.iter().position(|exit| exit.router == from);
        match own.and_then(|exit| to.sids[exit]) {
            Some(sid) if !sid.no_php => LastLeg::Arrived,
            Some(sid) if sid.explicit_null && to.is_ipv6() => LastLeg::Label(Label::IPV6_NULL),
            Some(sid) if sid.explicit_null => LastLeg::Label(Label::IPV4_NULL),
            _ => label.map_or(LastLeg::Unlabelled, LastLeg::Label),
        }
    }

    /// `None` if some router on the way lacks a SID that it needs.
    pub(super) fn repair(
        &self,
        repair: &Repair,
        to: &Destination,
        obstacle: &Obstacle,
    ) -> Option<NextHop> {
        let is_implied = |at| to.exits.len() == 1 || self.clear_cost(at, to, obstacle).is_some();
        self.repair_and_release(repair, to, is_implied).map(|(hop, _)| hop)
    }

    /// A repair, and the router from which the packet follows the routes to its prefix again.
    /// `is_implied` says whether those stay clear from some router on.
    pub(super) fn repair_and_release(
        &self,
        repair: &Repair,
        to: &Destination,
        is_implied: impl Fn(RouterId) -> bool,
    ) -> Option<(NextHop, RouterId)> {
        let edge = self.area.own_edges().iter().find(|edge| edge.link == repair.via)?;
        let (mut at, mut labels) = (edge.to, Stack::new());
        let (last, leading) = repair.segments().split_last()?;
        // The last router's own SID is needed only where the prefix would lead elsewhere.
        for (index, &segment) in leading.iter().chain([last]).enumerate() {
            let is_last = index == leading.len();
            let (label, end) = match segment {
                Segment::Node(end) if is_last && (end == at || is_implied(at)) => break,
                Segment::Node(end) => (self.node_label(at, end, to.is_ipv6())?, end),
                Segment::Adjacency(link) => self.adjacency_label(at, link, to.is_ipv6())?,
            };
            labels.push(label);
            at = end;
        }
        let next_hop = self.last_leg(at, to).finish(edge, labels);
        let most = if self.may_push() { Depth::MAX.get().into() } else { 0 };
        (next_hop.labels.len() <= most).then_some((next_hop, at))
    }

    /// The cost from a router to its own nearest exits, if all its paths to them stay clear.
    pub(super) fn clear_cost(
        &self,
        from: RouterId,
        to: &Destination,
        obstacle: &Obstacle,
    ) -> Option<Cost> {
        let distances = &self.area.distances;
        let cost = |exit: &Exit| distances.between(from, exit.router) + Cost::from(exit.metric);
        if let Some(own) = to.exits.iter().find(|exit| exit.router == from) {
            return Some(own.metric.into());
        }
        let least = to.exits.iter().map(cost).min().filter(|&least| least < UNREACHABLE)?;
        let mut nearest = to.exits.iter().filter(|exit| cost(exit) == least);
        nearest.all(|exit| distances.is_safe(from, exit.router, obstacle)).then_some(least)
    }

    fn node_label(&self, from: RouterId, to: RouterId, is_ipv6: bool) -> Option<Label> {
        let label = self.area.label_at(from, self.area.node_sid(to, is_ipv6)?.index()?)?;
        self.carries_labels(from, to).then_some(label)
    }

    /// An unprotected SID is preferred, so that a repair is not repaired again.
    fn adjacency_label(
        &self,
        from: RouterId,
        link: LinkId,
        is_ipv6: bool,
    ) -> Option<(Label, RouterId)> {
        let sids = self.area.adjacency_sids(from, link);
        let sid = sids.min_by_key(|sid| (sid.is_ipv6 != is_ipv6, sid.is_protected))?;
        let [a, b] = self.area.links[link].routers;
        let neighbour = if from == a { b } else { a };
        Some((Label::new(sid.label).ok()?, neighbour))
    }

    fn carries_labels(&self, from: RouterId, to: RouterId) -> bool {
        let mut known = self.out_of_reach.borrow_mut();
        self.without_sr.is_empty()
            || !known.entry(from).or_insert_with(|| self.find_out_of_reach(from))[to]
    }

    fn find_out_of_reach(&self, from: RouterId) -> Vec<bool> {
        let graph = &self.area.distances.graph;
        let costs = self.area.distances.from(from);
        let mut is_out = vec![false; graph.len()];
        let mut pending = self.without_sr.clone();
        while let Some(at) = pending.pop() {
            if !std::mem::replace(&mut is_out[at], true) && graph.admits(at, from) {
                let onward =
                    graph.edges(at).iter().filter(|it| costs[at] + it.cost == costs[it.to]);
                pending.extend(onward.map(|edge| edge.to));
            }
        }
        is_out
    }
}
