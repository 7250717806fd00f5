//! Follows every branch of one destination's packets through the whole network.

use std::cell::OnceCell;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::baseline::Baseline;
use super::bits::contains;
use super::scenario::Scenario;
use super::state::{Fate, MOST_STATES, State, exit_link};
use crate::Label;
use crate::interpret::{
    Action, Advice, Conditions, DropReason, Flow, Packet, Verdict, Visit, most_hops,
};
use crate::ir::{Exit, Plan, PortId};
use crate::paths::{Cost, Edge, Graph};
use crate::topology::{LinkId, RouterId};

/// The IGP's view, once it has converged.
struct Igp {
    /// The exits that still work.
    exits: Vec<Exit>,
    /// Each router's cost to the nearest of them.
    costs: Vec<Cost>,
}

/// The router that was advised, the port that the advice came by, and the bottom label it is about.
type AdviceKey = (RouterId, PortId, Label);

/// One destination under one scenario.
pub(super) struct Walk<'a> {
    pub plan: &'a Plan,
    graph: &'a Graph,
    pub scenario: &'a Scenario,
    /// The routers that have the destination.
    pub exits: &'a [Exit],
    pub flow: Flow,
    baseline: Option<&'a Baseline>,

    igp: OnceCell<Igp>,
    follows_advice: bool,
    advice: FxHashMap<AdviceKey, Advice>,
    heard: Vec<(AdviceKey, Advice)>,
    /// Links that are dead, or carry advice.
    pub changed_links: SmallVec<[LinkId; 4]>,
    /// Whether to remember only the states with several branches. A walk from few states gains
    /// nothing by remembering every hop.
    keeps_only_forks: bool,
    /// `None` marks a state on the current path.
    fates: FxHashMap<State, Option<Fate>>,
    hops: usize,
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
        let Self(walk, router) = self;
        walk.advice.get(&(*router, port, egress))
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        let Self(walk, router) = self;
        walk.igp_next_hop(*router).map(|edge| edge.port)
    }

    fn can_deliver(&self) -> bool {
        let Self(walk, router) = self;
        !walk.scenario.dead_exits.contains(router)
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

    /// Reserves room for a walk from every router, whose table would otherwise grow several times.
    pub(super) fn with_room_for(mut self, states: usize) -> Self {
        self.fates.reserve(states);
        self
    }

    pub(super) fn following_advice(self, follows_advice: bool) -> Self {
        Self { follows_advice, ..self }
    }

    fn igp(&self) -> &Igp {
        self.igp.get_or_init(|| {
            let works = |exit: &&Exit| !self.scenario.dead_exits.contains(&exit.router);
            let exits: Vec<_> = self.exits.iter().filter(works).copied().collect();
            let costs = self.graph.costs_to_nearest(&exits, &self.scenario.obstacle);
            Igp { exits, costs }
        })
    }

    pub(super) fn shortest_cost(&self, router: RouterId) -> Cost {
        self.igp().costs[router]
    }

    pub(super) fn igp_next_hop(&self, router: RouterId) -> Option<&'a Edge> {
        if !self.scenario.reaches_exit(router, self.exits) {
            return None;
        }
        let Igp { exits, costs } = self.igp();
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

    /// This asks the graph, which is much smaller than the plan and so stays in the cache.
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

    pub(super) fn most_hops(&self) -> usize {
        most_hops(self.graph.len())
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
        let Some(sender) = self.plan.remote_end(state.router, port) else { return };
        let Some(&egress) = state.packet.stack.last() else { return };
        self.heard.push(((sender.router, sender.port, egress), advice.clone()));
    }

    /// Acts on the advice that the walks so far have drawn. False if none of it was new.
    pub(super) fn take_advice(&mut self) -> bool {
        let mut is_new = false;
        for (key, advice) in std::mem::take(&mut self.heard) {
            // Only a block replaces earlier advice, so the rounds come to an end.
            if self.advice.get(&key).is_none_or(|old| advice == Advice::Blocked && *old != advice) {
                let (router, port, _) = key;
                self.changed_links.extend(self.plan.remote_end(router, port).map(|it| it.link));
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
