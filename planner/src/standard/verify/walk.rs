//! Follows the packets for one prefix from router to router, on every branch.

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::fault::{FaultKind, Hop};
use super::network::{Failure, FailureKind, Network};
use crate::interpret::{Action, Flow, LivePorts, Packet, Verdict, Visit};
use crate::ir::{PortId, Stack};
use crate::topology::{MAX_ROUTERS, RouterId};

/// A walk with more hops than this is a loop, even if its labels differ each time round.
const MOST_HOPS: usize = 4 * MAX_ROUTERS;

/// How a packet ends, if not in a fault. Where branches end differently, the latest variant counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    Delivered,
    /// It goes where the rules at hand do not follow.
    Unchecked,
    /// It meets a dead port, and nothing claims to take it round.
    Unprotected,
}

/// A packet that ends in a fault.
pub(super) struct Lost {
    pub kind: FaultKind,
    /// The last hop comes first.
    pub path: Vec<Hop>,
}

/// A packet as it comes to a router.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Arrival {
    pub router: RouterId,
    stack: Stack,
    is_repaired: bool,
}

impl Arrival {
    pub(super) fn unlabelled(router: RouterId) -> Self {
        Self { router, stack: Stack::new(), is_repaired: false }
    }

    fn hop(&self, port: Option<PortId>) -> Hop {
        Hop { router: self.router, labels: self.stack.clone(), port }
    }

    fn lost(&self, kind: FaultKind) -> Lost {
        Lost { kind, path: vec![self.hop(None)] }
    }
}

/// Positions among a network's failures, a bit for each.
struct FailureSet(Vec<u64>);

impl FailureSet {
    fn empty(network: &Network) -> Self {
        Self(vec![0; network.failures.len().div_ceil(64)])
    }

    fn insert(&mut self, failure: usize) {
        self.0[failure / 64] |= 1 << (failure % 64);
    }

    fn insert_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours |= theirs);
    }

    fn contains(&self, failure: usize) -> bool {
        self.0[failure / 64] & 1 << (failure % 64) != 0
    }
}

pub(super) struct Walk<'a> {
    network: &'a Network,
    to: IpNet,
    /// Whether a router here has the prefix as its own. If none has, its end is out of sight.
    has_owner: bool,
    failure: Option<&'a Failure>,
    /// Under a failure: its position, and the walk with nothing failed.
    intact: Option<(usize, &'a Walk<'a>)>,
    /// `None` while the arrival is on the path being followed.
    fates: FxHashMap<Arrival, Option<Fate>>,
    /// With nothing failed: the failures that lie on an arrival's paths.
    ahead: FxHashMap<Arrival, FailureSet>,
    /// With nothing failed: each arrival that ends in no fault, with each port that it leaves by.
    pub departures: Vec<(Arrival, PortId)>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(network: &'a Network, to: IpNet, has_owner: bool) -> Self {
        let (fates, ahead, departures) = Default::default();
        Self { network, to, has_owner, failure: None, intact: None, fates, ahead, departures }
    }

    pub(super) fn under(&'a self, position: usize) -> Self {
        let (failure, intact) = (Some(&self.network.failures[position]), Some((position, self)));
        Self { failure, intact, ..Self::new(self.network, self.to, self.has_owner) }
    }

    pub(super) fn start(&mut self, arrival: &Arrival) -> Result<Fate, Lost> {
        self.follow(arrival, 0)
    }

    fn follow(&mut self, arrival: &Arrival, hops: usize) -> Result<Fate, Lost> {
        if let Some(fate) = self.usual_fate(arrival) {
            return Ok(fate);
        }
        match self.fates.get(arrival) {
            Some(&Some(fate)) => return Ok(fate),
            None if hops < MOST_HOPS => {}
            _ => return Err(arrival.lost(FaultKind::Loop)),
        }
        self.fates.insert(arrival.clone(), None);
        let fate = self.visit(arrival, hops);
        match fate {
            Ok(fate) => self.fates.insert(arrival.clone(), Some(fate)),
            Err(_) => self.fates.remove(arrival),
        };
        fate
    }

    /// Once a packet is on a usual path that the failure does not touch, its end is known.
    fn usual_fate(&self, arrival: &Arrival) -> Option<Fate> {
        let (failure, intact) = self.intact?;
        let usual = Arrival { is_repaired: false, ..arrival.clone() };
        let is_clear = !intact.ahead.get(&usual)?.contains(failure);
        intact.fates[&usual].filter(|_| is_clear)
    }

    fn visit(&mut self, arrival: &Arrival, hops: usize) -> Result<Fate, Lost> {
        if let Some(end) = self.end_at(arrival) {
            return end.map_err(|kind| arrival.lost(kind));
        }
        let (mut worst, mut steps) = (Fate::Delivered, Vec::new());
        for verdict in &self.verdicts(arrival, self.failure) {
            let is_repaired = arrival.is_repaired || verdict.avoided.is_some();
            let (router, stack, port) = match &verdict.action {
                Action::Deliver => (Some(arrival.router), Stack::new(), None),
                Action::Forward(port, packet) => (
                    self.network.across((arrival.router, *port)),
                    packet.stack.clone(),
                    Some(*port),
                ),
                _ => {
                    worst = self.dead_end(arrival, verdict).map_err(|kind| arrival.lost(kind))?;
                    continue;
                }
            };
            let next = router.map(|router| Arrival { router, stack, is_repaired });
            let fate =
                next.as_ref().map_or(Ok(Fate::Unchecked), |next| self.follow(next, hops + 1));
            match fate {
                Ok(fate) => worst = worst.max(fate),
                Err(mut lost) => {
                    lost.path.push(arrival.hop(port));
                    return Err(lost);
                }
            }
            steps.push((port, next));
        }
        if self.failure.is_none() {
            self.note_usual_paths(arrival, &steps);
        }
        Ok(worst)
    }

    fn note_usual_paths(&mut self, arrival: &Arrival, steps: &[(Option<PortId>, Option<Arrival>)]) {
        let mut ahead = FailureSet::empty(self.network);
        for (port, next) in steps {
            if let Some(port) = *port {
                self.departures.push((arrival.clone(), port));
                for &failure in self.network.failures_at((arrival.router, port)) {
                    ahead.insert(failure);
                }
            }
            if let Some(further) = next.as_ref().and_then(|next| self.ahead.get(next)) {
                ahead.insert_all(further);
            }
        }
        self.ahead.insert(arrival.clone(), ahead);
    }

    /// The end of an unlabelled packet that no rule of this router sends on.
    fn end_at(&self, arrival: &Arrival) -> Option<Result<Fate, FaultKind>> {
        if !arrival.stack.is_empty() {
            return None;
        }
        let rules = &self.network.routers()[arrival.router];
        let fault = match rules.prefix_rule(self.to) {
            None => FaultKind::NoRoute,
            Some(rule) if rules.is_exit(rule) && rule.prefix == self.to => {
                return Some(Ok(Fate::Delivered));
            }
            Some(rule) if rules.is_exit(rule) => FaultKind::Misdelivery,
            Some(rule) => {
                let is_the_kernels = rules.group_of(rule).is_some_and(|it| it.next_hops.is_empty());
                return is_the_kernels.then_some(Ok(Fate::Unchecked));
            }
        };
        Some(if self.has_owner { Err(fault) } else { Ok(Fate::Unchecked) })
    }

    /// A backup claims to step around its link. The rules do not say whether it avoids a whole LAN.
    fn dead_end(&self, arrival: &Arrival, verdict: &Verdict) -> Result<Fate, FaultKind> {
        let is_stuck = |it: &Verdict| !matches!(it.action, Action::Forward(..) | Action::Deliver);
        let is_stuck_anyway = self.verdicts(arrival, None).iter().any(is_stuck);
        let is_claimed = arrival.is_repaired || verdict.failover.is_some();
        match self.failure.map(|failure| failure.kind) {
            _ if is_stuck_anyway => Err(FaultKind::BadLabel),
            Some(FailureKind::Link) if is_claimed => Err(FaultKind::Unrepaired),
            _ => Ok(Fate::Unprotected),
        }
    }

    fn verdicts(&self, arrival: &Arrival, failure: Option<&Failure>) -> Vec<Verdict> {
        let rules = &self.network.routers()[arrival.router];
        let is_dead = |port| failure.is_some_and(|it| it.ends.contains(&(arrival.router, port)));
        let conditions = &LivePorts(|port| !is_dead(port));
        let visit = Visit { rules, conditions, flow: Flow::All, from: None };
        let mut verdicts = Vec::new();
        let emit = &mut |verdict| verdicts.push(verdict);
        match arrival.stack.is_empty() {
            true => visit.ingress(self.to, emit),
            false => {
                visit.labelled(Packet { stack: arrival.stack.clone(), ..Packet::default() }, emit)
            }
        }
        verdicts
    }
}
