//! Follows every branch of one destination's packets through the whole network.

use std::cell::OnceCell;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::scenario::Scenario;
use crate::Label;
use crate::interpret::{Action, Advice, Conditions, DropReason, Flow, Packet, Verdict, Visit};
use crate::ir::{Exit, MAX_REPAIRS, Plan, PortId};
use crate::paths::{Cost, Edge, Graph};
use crate::topology::{LinkId, Protection, RouterId};

/// Corrupt rules can grow and shrink a stack for very long without repeating a state.
const MOST_STATES: usize = 1 << 20;

/// A labelled packet at a router.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct State {
    pub router: RouterId,
    /// Left out when advice is not being followed, so that more states are alike.
    pub from: Option<PortId>,
    pub packet: Packet,
}

/// What may become of a packet, over all its branches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Fate {
    pub loops: bool,
    pub dropped: bool,
    pub misdelivered: bool,
    pub uses_igp: bool,
    /// It met a failover entry that does not protect a whole SRLG.
    pub link_only: bool,
    /// The cost of the dearest branch.
    pub cost: Cost,
    pub deepest: usize,
}

impl Fate {
    fn include(&mut self, branch: Self) {
        self.loops |= branch.loops;
        self.dropped |= branch.dropped;
        self.misdelivered |= branch.misdelivered;
        self.uses_igp |= branch.uses_igp;
        self.link_only |= branch.link_only;
        self.cost = self.cost.max(branch.cost);
        self.deepest = self.deepest.max(branch.deepest);
    }
}

/// The fate of each state with nothing failed, and the links that it then crosses. A state that
/// crosses no failed link needs no second walk.
#[derive(Default)]
pub(super) struct Baseline(FxHashMap<State, (Fate, LinkSet)>);

#[derive(Clone, Default)]
pub(super) struct LinkSet(SmallVec<[u64; 2]>);

impl LinkSet {
    fn insert(&mut self, link: LinkId) {
        self.0.resize(self.0.len().max(link / 64 + 1), 0);
        self.0[link / 64] |= 1 << (link % 64);
    }

    fn extend(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours |= theirs);
    }

    pub(super) fn meets(&self, links: &[LinkId]) -> bool {
        links
            .iter()
            .any(|link| self.0.get(link / 64).is_some_and(|word| word >> (link % 64) & 1 == 1))
    }
}

impl Baseline {
    pub(super) fn links_of(&self, state: &State) -> Option<&LinkSet> {
        self.0.get(state).map(|(_, links)| links)
    }
}

/// One destination under one scenario.
pub(super) struct Walk<'a> {
    pub plan: &'a Plan,
    graph: &'a Graph,
    pub scenario: &'a Scenario,
    /// The routers that have the destination.
    pub exits: &'a [Exit],
    pub flow: Flow,
    baseline: Option<&'a Baseline>,
    /// The IGP is taken to have converged.
    igp: OnceCell<(Vec<Exit>, Vec<Cost>)>,
    follows_advice: bool,
    advice: FxHashMap<(RouterId, PortId, Label), Advice>,
    heard: Vec<((RouterId, PortId, Label), Advice)>,
    /// Links that are dead or suspect, or carry advice.
    pub changed_links: Vec<LinkId>,
    /// `None` marks a state on the current path.
    fates: FxHashMap<State, Option<Fate>>,
    hops: usize,
}

/// Among the links that a packet crosses, this stands for a router's port toward the destination.
fn exit_link(plan: &Plan, router: RouterId) -> LinkId {
    plan.links.len() + router
}

struct AtRouter<'a>(&'a Walk<'a>, RouterId);

impl Conditions for AtRouter<'_> {
    fn is_live(&self, port: PortId) -> bool {
        let Self(walk, router) = self;
        walk.plan
            .across(*router, port)
            .is_some_and(|(link, _)| !walk.scenario.dead_links.contains(&link))
    }

    fn is_suspect(&self, port: PortId) -> bool {
        let Self(walk, router) = self;
        let suspects = &walk.scenario.suspect_links;
        let is_among_them = |(link, _)| suspects.binary_search(&link).is_ok();
        !suspects.is_empty() && walk.plan.across(*router, port).is_some_and(is_among_them)
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        self.0.advice.get(&(self.1, port, egress))
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        self.0.igp_next_hop(self.1).map(|edge| edge.port)
    }

    fn can_deliver(&self) -> bool {
        !self.0.scenario.dead_exits.contains(&self.1)
    }
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        plan: &'a Plan,
        graph: &'a Graph,
        scenario: &'a Scenario,
        exits: &'a [Exit],
    ) -> Self {
        let dead_exits = scenario.dead_exits.iter().map(|&exit| exit_link(plan, exit));
        let links = scenario.dead_links.iter().chain(&scenario.suspect_links).copied();
        Self {
            plan,
            graph,
            scenario,
            exits,
            flow: Flow::All,
            baseline: None,
            igp: OnceCell::new(),
            follows_advice: false,
            advice: FxHashMap::default(),
            heard: Vec::new(),
            changed_links: links.chain(dead_exits).collect(),
            fates: FxHashMap::default(),
            hops: 0,
        }
    }

    pub(super) fn skipping(self, baseline: &'a Baseline) -> Self {
        Self { baseline: Some(baseline), ..self }
    }

    pub(super) fn following_advice(self, follows_advice: bool) -> Self {
        Self { follows_advice, ..self }
    }

    /// The state in which a host's packet for `destination` starts, if a rule covers it.
    pub(super) fn start(plan: &Plan, router: RouterId, destination: IpNet) -> Option<State> {
        let rule = plan.routers[router].prefix_rule(destination)?;
        let packet =
            Packet { stack: rule.push.clone(), repairs: 0, keep_waypoints: rule.keep_waypoints };
        Some(State { router, from: None, packet })
    }

    /// The exits that still work, and each router's cost to the nearest.
    fn igp(&self) -> &(Vec<Exit>, Vec<Cost>) {
        self.igp.get_or_init(|| {
            let works = |exit: &&Exit| !self.scenario.dead_exits.contains(&exit.router);
            let exits: Vec<_> = self.exits.iter().filter(works).copied().collect();
            let costs = self.graph.costs_to_nearest(&exits, &self.scenario.obstacle);
            (exits, costs)
        })
    }

    pub(super) fn shortest_cost(&self, router: RouterId) -> Cost {
        self.igp().1[router]
    }

    pub(super) fn igp_next_hop(&self, router: RouterId) -> Option<&'a Edge> {
        if !self.scenario.has_way_out(router, self.exits) {
            return None;
        }
        let (exits, costs) = self.igp();
        self.graph.edges(router).iter().find(|edge| {
            !self.scenario.obstacle.blocks(edge)
                && self.graph.leads_to_nearest(router, edge, exits, costs)
        })
    }

    pub(super) fn verdicts(&self, state: &State) -> SmallVec<[Verdict; 2]> {
        let mut verdicts = SmallVec::new();
        let conditions = AtRouter(self, state.router);
        let rules = &self.plan.routers[state.router];
        let visit = Visit { rules, conditions: &conditions, flow: self.flow, from: state.from };
        visit.labelled(state.packet.clone(), &mut |mut verdict| {
            if verdict.action == Action::Deliver && !conditions.can_deliver() {
                verdict.action = Action::Drop(DropReason::NoPath);
            }
            verdicts.push(verdict);
        });
        verdicts
    }

    /// The link on a port, its cost, and the packet's state at the other end.
    pub(super) fn cross(
        &self,
        router: RouterId,
        port: PortId,
        packet: Packet,
    ) -> Option<(LinkId, Cost, State)> {
        let (id, far) = self.plan.across(router, port)?;
        let link = &self.plan.links[id];
        let from = self.follows_advice.then_some(link.ports[far]);
        Some((
            id,
            link.metrics[1 - far].get().into(),
            State { router: link.routers[far], from, packet },
        ))
    }

    pub(super) fn fate(&mut self, state: &State) -> Fate {
        let endless = Fate { loops: true, ..Fate::default() };
        if let Some(known) = self.fates.get(state) {
            return known.unwrap_or(endless);
        }
        if let Some(fate) = self.unchanged_fate(state) {
            return fate;
        }
        if self.hops > self.most_hops() || self.fates.len() > MOST_STATES {
            return endless;
        }
        self.fates.insert(state.clone(), None);
        self.hops += 1;
        let mut fate = Fate::default();
        for verdict in self.verdicts(state) {
            fate.link_only |= verdict.failover.is_some_and(|kind| kind != Protection::Srlg);
            self.hear(state, &verdict);
            fate.include(self.fate_after(state.router, verdict.action));
        }
        self.hops -= 1;
        self.fates.insert(state.clone(), Some(fate));
        fate
    }

    /// More than any policy's path, with every repair it may get.
    pub(super) fn most_hops(&self) -> usize {
        (usize::from(MAX_REPAIRS) + 8) * self.graph.len() + 1024
    }

    fn unchanged_fate(&self, state: &State) -> Option<Fate> {
        let packet = Packet { repairs: 0, ..state.packet.clone() };
        let (fate, links) =
            self.baseline?.0.get(&State { router: state.router, from: None, packet })?;
        (!links.meets(&self.changed_links)).then_some(*fate)
    }

    pub(super) fn fate_after(&mut self, router: RouterId, action: Action) -> Fate {
        let dropped = Fate { dropped: true, ..Fate::default() };
        match action {
            Action::Deliver => match self.exits.iter().find(|exit| exit.router == router) {
                Some(exit) => Fate { cost: exit.metric.into(), ..Fate::default() },
                None => Fate { misdelivered: true, ..Fate::default() },
            },
            Action::Igp(_) => {
                Fate { uses_igp: true, cost: self.shortest_cost(router), ..Fate::default() }
            }
            Action::NotOurs | Action::Drop(_) => dropped,
            Action::Forward(port, packet) => {
                let depth = packet.stack.len();
                let Some((_, cost, next)) = self.cross(router, port, packet) else {
                    return dropped;
                };
                let later = self.fate(&next);
                Fate { cost: later.cost + cost, deepest: later.deepest.max(depth), ..later }
            }
        }
    }

    fn hear(&mut self, state: &State, verdict: &Verdict) {
        let (Some(advice), Some(port)) = (&verdict.tell_sender, state.from) else { return };
        if let (Some((link, far)), Some(&egress)) =
            (self.plan.across(state.router, port), state.packet.stack.last())
        {
            let link = &self.plan.links[link];
            self.heard.push(((link.routers[far], link.ports[far], egress), advice.clone()));
        }
    }

    /// Acts on the advice that the walks so far have drawn. False if none of it was new.
    pub(super) fn take_advice(&mut self) -> bool {
        let mut is_new = false;
        for (key, advice) in std::mem::take(&mut self.heard) {
            // Only a block replaces earlier advice, so the rounds come to an end.
            if self.advice.get(&key).is_none_or(|old| advice == Advice::Blocked && *old != advice) {
                self.changed_links.extend(self.plan.across(key.0, key.1).map(|(link, _)| link));
                self.advice.insert(key, advice);
                is_new = true;
            }
        }
        if is_new {
            self.fates.clear();
        }
        is_new
    }

    /// Keeps what a walk with no failure and no loop has learnt.
    pub(super) fn into_baseline(self) -> Baseline {
        let mut baseline = Baseline::default();
        for state in self.fates.keys() {
            self.record(state, &mut baseline);
        }
        baseline
    }

    fn record(&self, state: &State, baseline: &mut Baseline) {
        if baseline.0.contains_key(state) {
            return;
        }
        let mut links = LinkSet::default();
        for verdict in self.verdicts(state) {
            if verdict.action == Action::Deliver {
                links.insert(exit_link(self.plan, state.router));
            }
            if let Action::Forward(port, packet) = verdict.action
                && let Some((link, _, next)) = self.cross(state.router, port, packet)
            {
                self.record(&next, baseline);
                links.insert(link);
                links.extend(&baseline.0[&next].1);
            }
        }
        let fate = self.fates.get(state).copied().flatten().unwrap_or_default();
        baseline.0.insert(state.clone(), (fate, links));
    }
}
