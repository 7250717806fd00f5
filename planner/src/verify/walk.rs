//! Follows every branch of one destination's packets through the whole network.

use std::cell::OnceCell;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::baseline::Baseline;
use super::bits::contains;
use super::scenario::Scenario;
use crate::Label;
use crate::interpret::{Action, Advice, Conditions, DropReason, Flow, Packet, Verdict, Visit};
use crate::ir::{Exit, MAX_REPAIRS, Plan, PortId};
use crate::paths::{Cost, Edge, Graph};
use crate::topology::{LinkId, Protection, RouterId};

/// Corrupt rules can grow and shrink a stack for very long without repeating a state.
pub(super) const MOST_STATES: usize = 1 << 20;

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
    /// Every branch arrives by the rules alone.
    pub(super) fn is_clean(self) -> bool {
        !(self.loops || self.dropped || self.misdelivered || self.uses_igp)
    }

    pub(super) fn note_failover(&mut self, verdict: &Verdict) {
        self.link_only |= verdict.failover.is_some_and(|kind| kind != Protection::Srlg);
    }

    /// Of a packet that first crosses a link with so many labels.
    pub(super) fn after_link(self, cost: Cost, depth: usize) -> Self {
        Self { cost: self.cost + cost, deepest: self.deepest.max(depth), ..self }
    }

    pub(super) fn include(&mut self, branch: Self) {
        self.loops |= branch.loops;
        self.dropped |= branch.dropped;
        self.misdelivered |= branch.misdelivered;
        self.uses_igp |= branch.uses_igp;
        self.link_only |= branch.link_only;
        self.cost = self.cost.max(branch.cost);
        self.deepest = self.deepest.max(branch.deepest);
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
    /// Links that are dead, or carry advice.
    pub changed_links: SmallVec<[LinkId; 4]>,
    /// For walks from few states, whose paths are not worth remembering hop by hop.
    keeps_only_forks: bool,
    /// `None` marks a state on the current path.
    fates: FxHashMap<State, Option<Fate>>,
    hops: usize,
}

/// Among the links that a packet crosses, this stands for a router's port toward the destination.
pub(super) fn exit_link(plan: &Plan, router: RouterId) -> LinkId {
    plan.links.len() + router
}

struct AtRouter<'a>(&'a Walk<'a>, RouterId);

impl Conditions for AtRouter<'_> {
    fn is_live(&self, port: PortId) -> bool {
        let Self(walk, router) = self;
        walk.edge(*router, port).is_some_and(|edge| !walk.scenario.dead_links.contains(&edge.link))
    }

    fn is_suspect(&self, port: PortId) -> bool {
        let Self(walk, router) = self;
        let suspects = &walk.scenario.suspect_set;
        let is_among_them = |edge: &Edge| contains(suspects, edge.link);
        !suspects.is_empty() && walk.edge(*router, port).is_some_and(is_among_them)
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
            changed_links: scenario.dead_links.iter().copied().chain(dead_exits).collect(),
            fates: FxHashMap::default(),
            hops: 0,
            keeps_only_forks: false,
        }
    }

    pub(super) fn skipping(self, baseline: &'a Baseline) -> Self {
        Self { baseline: Some(baseline), ..self }
    }

    pub(super) fn keeping_only_forks(self) -> Self {
        Self { keeps_only_forks: true, ..self }
    }

    /// For a walk from every router, whose table would otherwise grow several times.
    pub(super) fn with_room_for(mut self, states: usize) -> Self {
        self.fates.reserve(states);
        self
    }

    pub(super) fn following_advice(self, follows_advice: bool) -> Self {
        Self { follows_advice, ..self }
    }

    /// The state in which a host's packet for `destination` starts, if a rule covers it.
    pub(super) fn start(plan: &Plan, router: RouterId, destination: IpNet) -> Option<State> {
        let rule = plan.routers[router].prefix_rule(destination)?;
        Some(State { router, from: None, packet: Packet::pushed(rule) })
    }

    /// Those in which its two copies start, if it is hitless.
    pub(super) fn copies(plan: &Plan, router: RouterId, destination: IpNet) -> Option<[State; 2]> {
        let rules = &plan.routers[router];
        let copies = rules.copies(rules.prefix_rule(destination)?)?;
        Some(copies.each_ref().map(|copy| State { router, from: None, packet: Packet::copy(copy) }))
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

    /// The graph is far smaller than the plan, and so stays in the cache.
    fn edge(&self, router: RouterId, port: PortId) -> Option<&'a Edge> {
        let edges = self.graph.edges(router);
        let guess = edges.get(port.index()).filter(|edge| edge.port == port);
        guess.or_else(|| edges.iter().find(|edge| edge.port == port))
    }

    /// The link on a port, its cost, and the packet's state at the other end.
    pub(super) fn cross(
        &self,
        router: RouterId,
        port: PortId,
        packet: Packet,
    ) -> Option<(LinkId, Cost, State)> {
        let edge = self.edge(router, port)?;
        let from = self.follows_advice.then(|| {
            let link = &self.plan.links[edge.link];
            link.ports[usize::from(link.routers[1] == edge.to)]
        });
        Some((edge.link, edge.cost, State { router: edge.to, from, packet }))
    }

    pub(super) fn fate(&mut self, state: &State) -> Fate {
        let endless = Fate { loops: true, ..Fate::default() };
        let (changed, suspect) = (&self.changed_links, &self.scenario.suspect_set);
        if let Some(fate) = self.baseline.and_then(|it| it.unchanged_fate(state, changed, suspect))
        {
            return fate;
        }
        if let Some(known) = self.fates.get(state) {
            return known.unwrap_or(endless);
        }
        if self.hops > self.most_hops() || self.fates.len() > MOST_STATES {
            return endless;
        }
        let verdicts = self.verdicts(state);
        let is_kept = verdicts.len() > 1 || !self.keeps_only_forks;
        if is_kept {
            self.fates.insert(state.clone(), None);
        }
        self.hops += 1;
        let mut fate = Fate::default();
        for verdict in verdicts {
            fate.note_failover(&verdict);
            self.hear(state, &verdict);
            fate.include(self.fate_after(state.router, verdict.action));
        }
        self.hops -= 1;
        if is_kept && let Some(known) = self.fates.get_mut(state) {
            *known = Some(fate);
        }
        fate
    }

    /// More than any policy's path, with every repair it may get.
    pub(super) fn most_hops(&self) -> usize {
        (usize::from(MAX_REPAIRS) + 8) * self.graph.len() + 1024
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
                self.fate(&next).after_link(cost, depth)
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
}
