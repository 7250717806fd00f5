//! A packet at a router, and what may become of it from there.

use ipnet::IpNet;

use crate::interpret::{Packet, Verdict};
use crate::ir::{Plan, PortId};
use crate::paths::Cost;
use crate::topology::{LinkId, Protection, RouterId};

/// A walk gives up after this many states. Corrupt rules can grow and shrink a stack for very long
/// without repeating a state.
pub(super) const MOST_STATES: usize = 1 << 20;

/// A labelled packet at a router.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct State {
    pub router: RouterId,
    /// The port that it came in by. That is left out unless advice is followed, so that more states
    /// are alike.
    pub from: Option<PortId>,
    pub packet: Packet,
}

impl State {
    /// The state in which a host's packet for `destination` starts, if a rule covers it.
    pub(super) fn at_ingress(plan: &Plan, router: RouterId, destination: IpNet) -> Option<Self> {
        let rule = plan.routers[router].prefix_rule(destination)?;
        Some(Self { router, from: None, packet: Packet::pushed(rule) })
    }

    /// The states in which that packet's two copies start, if it is hitless.
    pub(super) fn of_copies(
        plan: &Plan,
        router: RouterId,
        destination: IpNet,
    ) -> Option<[Self; 2]> {
        let rules = &plan.routers[router];
        let copies = rules.copies(rules.prefix_rule(destination)?)?;
        Some(copies.each_ref().map(|copy| Self { router, from: None, packet: Packet::copy(copy) }))
    }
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

    /// The fate of a packet that first crosses a link of this cost, with `depth` labels.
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

/// Among the links that a packet crosses, this stands for a router's port toward the destination.
pub(super) fn exit_link(plan: &Plan, router: RouterId) -> LinkId {
    plan.links.len() + router
}
