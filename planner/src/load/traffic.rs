//! Pours traffic through the interpreter, and adds up what each link carries.

use std::cell::RefCell;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Lane, Stream, lane};
use crate::Label;
use crate::interpret::{Action, Advice, Conditions, Flow, Packet, Visit, most_hops};
use crate::ir::{Plan, PortId, Stack};
use crate::paths::{Cost, Graph, Obstacle, UNREACHABLE};
use crate::topology::{LinkId, RouterId};

/// Packets that every router from here on treats alike.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Parcel {
    pub router: RouterId,
    pub egress: RouterId,
    pub packet: Packet,
}

/// Rates, which are negative for traffic that a failure takes away.
type Parcels = FxHashMap<Parcel, f64>;

/// Each lane's load, and the traffic that never arrives.
pub(crate) struct Outcome {
    pub load: Vec<f64>,
    pub lost: f64,
}

/// The streams' traffic in the network, before any further link fails.
pub(crate) struct Traffic<'a> {
    pub plan: &'a Plan,
    graph: Graph,
    down: &'a [LinkId],
    pub load: Vec<f64>,
    pub lost: f64,
    /// By link: the parcels that send it some of their traffic, each with its whole rate.
    pub meeting: Vec<Vec<(Parcel, f64)>>,
}

impl<'a> Traffic<'a> {
    pub(crate) fn new(plan: &'a Plan, streams: &[Stream], down: &'a [LinkId]) -> Self {
        Self::entering(plan, streams, down, |stream| {
            let rules = plan.routers.get(stream.ingress)?;
            let rule = rules.prefix_rule(stream.prefix)?;
            Some(match rules.copies(rule) {
                Some(copies) => copies.iter().map(Packet::copy).collect(),
                None => vec![Packet::pushed(rule)],
            })
        })
    }

    /// The traffic as it would flow with no policies and no declared flows.
    pub(super) fn unsteered(plan: &'a Plan, streams: &[Stream]) -> Self {
        Self::entering(plan, streams, &[], |stream| {
            plan.routers.get(stream.ingress)?;
            Some(vec![plain(plan.routers.get(stream.egress)?.sid)])
        })
    }

    fn entering(
        plan: &'a Plan,
        streams: &[Stream],
        down: &'a [LinkId],
        packets_of: impl Fn(&Stream) -> Option<Vec<Packet>>,
    ) -> Self {
        let graph = Graph::of(plan);
        let walk = Walk::new(plan, &graph, down.to_vec());
        let mut outcome = walk.no_load();
        let mut parcels = Parcels::default();
        for stream in streams {
            match packets_of(stream).filter(|_| stream.egress < plan.routers.len()) {
                Some(packets) => {
                    for packet in packets {
                        let parcel =
                            Parcel { router: stream.ingress, egress: stream.egress, packet };
                        *parcels.entry(parcel).or_default() += stream.rate;
                    }
                }
                None => outcome.lost += stream.rate,
            }
        }
        let mut seen = Parcels::default();
        walk.pour(parcels, &mut outcome, |parcel, rate| {
            *seen.entry(parcel.clone()).or_default() += rate;
        });
        let mut meeting = vec![Vec::new(); plan.links.len()];
        for (parcel, rate) in seen {
            let mut links = SmallVec::<[LinkId; 4]>::new();
            for (action, _) in walk.branches(&parcel) {
                match action {
                    Action::Forward(port, _) | Action::Igp(port) => {
                        links
                            .extend(plan.remote_end(parcel.router, port).map(|remote| remote.link));
                    }
                    _ => {}
                }
            }
            links.sort_unstable();
            links.dedup();
            for link in links {
                meeting[link].push((parcel.clone(), rate));
            }
        }
        Self { plan, graph, down, load: outcome.load, lost: outcome.lost, meeting }
    }

    /// The network with `link` failed as well.
    pub(crate) fn without(&self, link: LinkId) -> Walk<'_> {
        Walk::new(self.plan, &self.graph, self.down.iter().copied().chain([link]).collect())
    }

    /// Loads are linear in the traffic, so only what the two ends do differently is followed.
    pub(crate) fn after(&self, link: LinkId) -> Outcome {
        let before = Walk::new(self.plan, &self.graph, self.down.to_vec());
        let after = self.without(link);
        let mut outcome = Outcome { load: self.load.clone(), lost: self.lost };
        let mut difference = Parcels::default();
        for (parcel, rate) in &self.meeting[link] {
            before.step(parcel, -rate, &mut outcome, &mut difference);
            after.step(parcel, *rate, &mut outcome, &mut difference);
        }
        after.pour(difference, &mut outcome, |_, _| ());

        // Rates that were added and subtracted in different orders leave rounding errors.
        let rounding = self.meeting[link].iter().map(|(_, rate)| rate).sum::<f64>() * 1e-12;
        for rate in outcome.load.iter_mut().chain([&mut outcome.lost]).filter(|r| **r < rounding) {
            *rate = 0.0;
        }
        outcome
    }
}

/// A packet with nothing but its destination's label.
pub(crate) fn plain(sid: Label) -> Packet {
    Packet { stack: Stack::from_slice(&[sid]), ..Packet::default() }
}

/// One plan with one set of dead links.
pub(crate) struct Walk<'a> {
    plan: &'a Plan,
    graph: &'a Graph,
    dead: Obstacle,
    /// Each router's cost to an egress, by egress. The IGP is taken to have converged.
    igp_costs: RefCell<FxHashMap<RouterId, Vec<Cost>>>,
}

struct AtRouter<'a>(&'a Walk<'a>, &'a Parcel);

impl Conditions for AtRouter<'_> {
    fn is_live(&self, port: PortId) -> bool {
        let Self(walk, parcel) = self;
        let remote = walk.plan.remote_end(parcel.router, port);
        remote.is_some_and(|remote| !walk.dead.links.contains(&remote.link))
    }

    fn advice(&self, _: PortId, _: Label) -> Option<&Advice> {
        None
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        let Self(walk, parcel) = self;
        walk.igp_next_hop(parcel.router, parcel.egress)
    }
}

impl<'a> Walk<'a> {
    fn new(plan: &'a Plan, graph: &'a Graph, dead: Vec<LinkId>) -> Self {
        Self { plan, graph, dead: Obstacle::links(dead), igp_costs: RefCell::default() }
    }

    fn no_load(&self) -> Outcome {
        Outcome { load: vec![0.0; 2 * self.plan.links.len()], lost: 0.0 }
    }

    /// What the parcel's router does with it, and to which share.
    pub(crate) fn branches(&self, parcel: &Parcel) -> SmallVec<[(Action, f64); 4]> {
        let mut branches = SmallVec::new();
        let (rules, conditions) = (&self.plan.routers[parcel.router], &AtRouter(self, parcel));
        Visit { rules, conditions, flow: Flow::All, from: None }
            .labelled(parcel.packet.clone(), &mut |it| branches.push((it.action, it.share)));
        branches
    }

    /// Where one bit a second goes from this parcel on.
    pub(crate) fn follow(&self, parcel: Parcel) -> Outcome {
        let mut outcome = self.no_load();
        self.pour(Parcels::from_iter([(parcel, 1.0)]), &mut outcome, |_, _| ());
        outcome
    }

    fn pour(
        &self,
        mut parcels: Parcels,
        outcome: &mut Outcome,
        mut observe: impl FnMut(&Parcel, f64),
    ) {
        let mut next = Parcels::default();
        for _ in 0..most_hops(self.graph.len()) {
            if parcels.is_empty() {
                break;
            }
            for (parcel, rate) in parcels.drain().filter(|&(_, rate)| rate != 0.0) {
                observe(&parcel, rate);
                self.step(&parcel, rate, outcome, &mut next);
            }
            std::mem::swap(&mut parcels, &mut next);
        }
        outcome.lost += parcels.values().sum::<f64>();
    }

    fn step(&self, parcel: &Parcel, rate: f64, outcome: &mut Outcome, next: &mut Parcels) {
        let egress = parcel.egress;
        for (action, share) in self.branches(parcel) {
            let rate = rate * share;
            match action {
                Action::Deliver => {}
                Action::Forward(port, packet) => match self.cross(parcel.router, port) {
                    Some((lane, router)) => {
                        outcome.load[lane] += rate;
                        *next.entry(Parcel { router, egress, packet }).or_default() += rate;
                    }
                    None => outcome.lost += rate,
                },
                Action::Igp(port) => {
                    let mut hop = self.cross(parcel.router, port);
                    while let Some((lane, at)) = hop {
                        outcome.load[lane] += rate;
                        hop = self.igp_next_hop(at, egress).and_then(|port| self.cross(at, port));
                    }
                }
                // A hitless packet is lost only if its egress is cut off, and each copy then counts
                // for half of it.
                Action::Drop(_) if parcel.packet.is_copy => {
                    if self.igp_next_hop(parcel.router, egress).is_none() {
                        outcome.lost += rate / 2.0;
                    }
                }
                Action::NotOurs | Action::Drop(_) => outcome.lost += rate,
            }
        }
    }

    /// The lane that leaves by a port, and the router that it reaches.
    pub(crate) fn cross(&self, router: RouterId, port: PortId) -> Option<(Lane, RouterId)> {
        let remote = self.plan.remote_end(router, port)?;
        Some((lane(remote.link, 1 - remote.end), remote.router))
    }

    fn igp_next_hop(&self, router: RouterId, egress: RouterId) -> Option<PortId> {
        let mut known = self.igp_costs.borrow_mut();
        let costs = known.entry(egress).or_insert_with(|| self.graph.costs_to(egress, &self.dead));
        let edge = self.graph.edges(router).iter().find(|edge| {
            !self.dead.blocks(edge)
                && self.graph.admits(edge.to, egress)
                && edge.cost + costs[edge.to] == costs[router]
        })?;
        (costs[router] < UNREACHABLE).then_some(edge.port)
    }
}
