//! The reference interpreter: what one router's rules do to one packet.
//!
//! The verifier and `trace` run it, and each backend is tested against it.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use crate::ir::{Alternative, LabelAction, MAX_REPAIRS, PortId, RouterRules, Stack};
use crate::topology::Protection;
use crate::{Depth, Label};

/// Label lookups that one router spends on one packet.
pub const MAX_LOOKUPS: usize = 8;

/// The part of a packet that routers act on and change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Packet {
    pub stack: Stack,
    pub repairs: u8,
    /// Matters only while the stack has two labels or more.
    pub keep_waypoints: bool,
}

/// What a neighbour has said about one destination's traffic.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Advice {
    /// It has no way left there.
    Blocked,
    /// It sends that traffic straight back, with these labels.
    Detour(Stack),
    /// It hands that traffic to the IGP, which sends it straight back.
    UseIgp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortState {
    Up,
    Suspect,
    Dead,
}

/// What a router knows besides its rules, for the destination of the packet in hand.
pub trait Conditions {
    /// False for a dead port.
    fn is_live(&self, port: PortId) -> bool;
    /// Whether a live port is in doubt. Traffic uses it only rather than be dropped.
    fn is_suspect(&self, _port: PortId) -> bool {
        false
    }
    /// What the neighbour on `port` has said about packets whose bottom label is `egress`.
    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice>;
    fn igp_next_hop(&self) -> Option<PortId>;
    /// False if the router's own way to the destination is dead.
    fn can_deliver(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// One flow, by its [`flow_hash`].
    Hashed(u32),
    /// Every flow: each branch is followed, with its share of the traffic.
    All,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Forward(PortId, Packet),
    /// The packet has arrived: the router's own routing takes it to its host.
    Deliver,
    /// The labels are stripped, and the IGP's route leads out of this port.
    Igp(PortId),
    /// No rule covers the destination, so the packet is the kernel's business.
    NotOurs,
    Drop(DropReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    UnknownLabel,
    /// Every rung of the ladder failed.
    NoPath,
    TooDeep,
    TooManyLookups,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Verdict {
    pub action: Action,
    /// The part of the traffic that meets this verdict; 1 for a single flow.
    pub share: f64,
    /// Set if a failover entry was consulted: what it claims to step around.
    pub failover: Option<Protection>,
    /// What to tell the neighbour that sent the packet.
    pub tell_sender: Option<Advice>,
}

/// One packet's visit to one router.
pub struct Visit<'a, C> {
    pub rules: &'a RouterRules,
    pub conditions: &'a C,
    pub flow: Flow,
    /// The port it came in by, if that faces a router.
    pub from: Option<PortId>,
}

/// A branch of a visit, between lookups.
#[derive(Clone)]
struct Branch {
    packet: Packet,
    share: f64,
    lookups: usize,
    /// The packet came with one label, so the sender could have chosen as we do.
    plain: bool,
    /// It took a detour here that every flow would take, and may not follow another.
    detoured: bool,
    /// The dead port of a tagged adjacency, and the tag.
    tagged: Option<(PortId, u8)>,
    failover: Option<Protection>,
}

/// The same conditions, with suspect ports taken as sound.
struct Trusting<'a>(&'a dyn Conditions);

impl Conditions for Trusting<'_> {
    fn is_live(&self, port: PortId) -> bool {
        self.0.is_live(port)
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        self.0.advice(port, egress)
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        self.0.igp_next_hop()
    }

    fn can_deliver(&self) -> bool {
        self.0.can_deliver()
    }
}

/// The half of a flow's hash that makes a choice, so that the two choices are independent.
#[derive(Clone, Copy)]
enum HashBits {
    NextHop = 0,
    Alternative = 16,
}

type Emit<'e> = &'e mut dyn FnMut(Verdict);

impl<C: Conditions> Visit<'_, C> {
    /// Runs an unlabelled packet from a host.
    pub fn ingress(&self, destination: IpNet, emit: Emit) {
        match self.rules.prefix_rule(destination) {
            Some(rule) => {
                let stack = rule.push.clone();
                self.labelled(
                    Packet { stack, repairs: 0, keep_waypoints: rule.keep_waypoints },
                    emit,
                );
            }
            None => {
                emit(Verdict {
                    action: Action::NotOurs,
                    share: 1.0,
                    failover: None,
                    tell_sender: None,
                });
            }
        }
    }

    /// Runs a labelled packet.
    ///
    /// It first goes down the ladder as if suspect ports were dead. If that would drop it, it
    /// starts again as it came, as if they were sound.
    pub fn labelled(&self, packet: Packet, emit: Emit) {
        let has_suspects = || self.rules.port_ids().any(|(id, _)| self.conditions.is_suspect(id));
        let Self { rules, flow, from, .. } = *self;
        let trusting = Visit { rules, conditions: &Trusting(self.conditions), flow, from };
        // A plan leaves room for one repair above the waypoints, and a second could be too deep.
        if packet.keep_waypoints && packet.stack.len() > 1 && packet.repairs > 0 {
            return trusting.attempt(packet, 1.0, emit);
        }
        self.attempt(packet.clone(), 1.0, &mut |verdict| {
            if matches!(verdict.action, Action::Drop(_)) && has_suspects() {
                trusting.attempt(packet.clone(), verdict.share, emit);
            } else {
                emit(verdict);
            }
        });
    }

    fn attempt(&self, packet: Packet, share: f64, emit: Emit) {
        let plain = packet.stack.len() == 1;
        let (detoured, tagged, failover) = (false, None, None);
        self.look_up(Branch { packet, share, lookups: 0, plain, detoured, tagged, failover }, emit);
    }

    fn look_up(&self, mut branch: Branch, emit: Emit) {
        let Some(&top) = branch.packet.stack.first() else {
            return emit(branch.end(Action::Deliver));
        };
        branch.lookups += 1;
        if branch.lookups > MAX_LOOKUPS {
            return emit(branch.end(Action::Drop(DropReason::TooManyLookups)));
        }
        match self.rules.label_action(top) {
            None => emit(branch.end(Action::Drop(DropReason::UnknownLabel))),
            Some(LabelAction::Pop) => {
                if let Some(other) = self.fallback(&branch.packet)
                    && !self.conditions.can_deliver()
                {
                    return self.fall_back(branch, other, emit);
                }
                branch.packet.stack.remove(0);
                self.look_up(branch, emit);
            }
            Some(LabelAction::Binding(labels)) => {
                // Only a policy that keeps its waypoints folds its destination away.
                branch.packet.keep_waypoints |= branch.packet.stack.len() == 1;
                self.replace_top(branch, labels, emit);
            }
            Some(&LabelAction::Adjacency { port, backup }) => {
                // There is no penultimate-hop popping, so a label must be left for the neighbour.
                if branch.packet.stack.len() == 1 {
                    return emit(branch.end(Action::Drop(DropReason::UnknownLabel)));
                }
                if self.is_usable(port, &branch.packet) {
                    branch.packet.stack.remove(0);
                    return self.send(branch, port, emit);
                }
                branch.tagged = backup.map(|tag| (port, tag));
                self.fail_over(branch, port, emit);
            }
            Some(LabelAction::Continue(ports)) => match branch.tagged {
                Some((port, _)) if ports.contains(&port) => self.fail_over(branch, port, emit),
                _ => {
                    branch.tagged = None;
                    let weights = ports.iter().map(|_| 1);
                    self.pick_by_weight(branch, weights, HashBits::NextHop, |branch, member| {
                        self.continue_on(branch, ports[member], emit);
                    });
                }
            },
        }
    }

    fn replace_top(&self, mut branch: Branch, labels: &Stack, emit: Emit) {
        if branch.packet.stack.len() - 1 + labels.len() > Depth::MAX.get().into() {
            return emit(branch.end(Action::Drop(DropReason::TooDeep)));
        }
        branch.packet.replace_top(labels);
        self.look_up(branch, emit);
    }

    fn continue_on(&self, mut branch: Branch, port: PortId, emit: Emit) {
        if !self.is_usable(port, &branch.packet) {
            return self.fail_over(branch, port, emit);
        }
        if let ([egress], false) = (&branch.packet.stack[..], branch.detoured) {
            match self.conditions.advice(port, *egress) {
                Some(Advice::Detour(labels)) if branch.packet.repairs < MAX_REPAIRS => {
                    branch.packet.repairs += 1;
                    branch.packet.keep_waypoints = false;
                    branch.detoured = true;
                    return self.replace_top(branch, labels, emit);
                }
                Some(Advice::UseIgp)
                    if self.igp_port(&branch.packet).is_some_and(|p| p != port) =>
                {
                    return self.last_rungs(branch, emit);
                }
                _ => {}
            }
        }
        self.send(branch, port, emit);
    }

    fn fail_over(&self, mut branch: Branch, dead: PortId, emit: Emit) {
        let packet = &branch.packet;
        let Some(entry) = self.rules.failover_entry(dead, packet.stack[0]) else {
            return self.head_for_destination(branch, emit);
        };
        let may_repair =
            packet.repairs < MAX_REPAIRS && (packet.stack.len() == 1 || packet.keep_waypoints);
        let usable = |alternative: &&Alternative, packet: &Packet| {
            let depth = packet.stack.len() - 1 + alternative.labels.len();
            (alternative.labels.is_empty() || may_repair && self.fits(alternative.port, depth))
                && self.is_usable(alternative.port, packet)
        };
        let alternatives = &entry.alternatives;
        let weights = alternatives.iter().map(|alternative| u32::from(alternative.weight));
        let by_flow = weights.clone().filter(|&weight| weight > 0).count() > 1;
        let tag =
            branch.tagged.filter(|_| packet.stack.len() == 1).map(|(_, tag)| usize::from(tag));
        branch.failover = Some(entry.protects);

        let mut take = |mut branch: Branch, first_choice: usize| {
            let mut in_order =
                alternatives.get(first_choice).into_iter().chain(alternatives.iter());
            let Some(alternative) = in_order.find(|a| usable(a, &branch.packet)) else {
                return self.head_for_destination(branch, emit);
            };
            if !alternative.labels.is_empty() {
                if let [egress] = branch.packet.stack[..] {
                    // A repair that folds the destination away cannot be popped down to it.
                    branch.packet.keep_waypoints = alternative.labels.last() != Some(&egress);
                }
                branch.packet.replace_top(&alternative.labels);
                branch.packet.repairs += 1;
                // Advice moves every flow, so it is given only where every flow is treated alike.
                branch.detoured = !by_flow;
            }
            self.send(branch, alternative.port, emit);
        };
        match tag {
            Some(tag) => take(branch, tag),
            None => self.pick_by_weight(branch, weights, HashBits::Alternative, take),
        }
    }

    fn fallback(&self, packet: &Packet) -> Option<Label> {
        let [last] = packet.stack[..] else { return None };
        self.rules.label_rule(last)?.fallback
    }

    /// A node SID has no fallback, so two exits cannot pass a packet to and fro.
    fn fall_back(&self, mut branch: Branch, other_exit: Label, emit: Emit) {
        branch.packet.stack[0] = other_exit;
        branch.failover.get_or_insert(Protection::Link);
        self.look_up(branch, emit);
    }

    /// Pops all but the bottom label, if the packet allows it, or else leaves the label rules.
    fn head_for_destination(&self, mut branch: Branch, emit: Emit) {
        if let Some(other) = self.fallback(&branch.packet) {
            return self.fall_back(branch, other, emit);
        }
        let stack = &mut branch.packet.stack;
        if stack.len() == 1 || branch.packet.keep_waypoints {
            return self.last_rungs(branch, emit);
        }
        stack.drain(..stack.len() - 1);
        self.look_up(branch, emit);
    }

    fn last_rungs(&self, branch: Branch, emit: Emit) {
        let ladder = self.rules.ladder;
        let (action, advice) = match self.igp_port(&branch.packet) {
            Some(port) => {
                let u_turn = ladder.cut_u_turns && branch.plain && self.from == Some(port);
                (Action::Igp(port), u_turn.then_some(Advice::UseIgp))
            }
            None => {
                // A packet that is stuck on a waypoint says nothing about its destination.
                let tell = ladder.failure_messages && branch.packet.stack.len() == 1;
                (Action::Drop(DropReason::NoPath), self.from.and(tell.then_some(Advice::Blocked)))
            }
        };
        emit(Verdict { tell_sender: advice, ..branch.end(action) });
    }

    fn send(&self, mut branch: Branch, port: PortId, emit: Emit) {
        let depth = branch.packet.stack.len();
        if !self.fits(port, depth) {
            return emit(branch.end(Action::Drop(DropReason::TooDeep)));
        }
        branch.packet.keep_waypoints &= depth > 1;
        let u_turn = self.rules.ladder.cut_u_turns
            && branch.plain
            && branch.detoured
            && depth > 1
            && !branch.packet.keep_waypoints
            && self.from == Some(port);
        let tell_sender = u_turn.then(|| Advice::Detour(branch.packet.stack.clone()));
        let Branch { packet, share, failover, .. } = branch;
        emit(Verdict { action: Action::Forward(port, packet), share, failover, tell_sender });
    }

    fn igp_port(&self, packet: &Packet) -> Option<PortId> {
        let port = self.rules.ladder.igp.then(|| self.conditions.igp_next_hop()).flatten();
        port.filter(|&port| self.is_usable(port, packet))
    }

    fn is_usable(&self, port: PortId, packet: &Packet) -> bool {
        let advice = || self.conditions.advice(port, *packet.stack.last()?);
        self.conditions.is_live(port)
            && !self.conditions.is_suspect(port)
            && advice() != Some(&Advice::Blocked)
    }

    fn fits(&self, port: PortId, depth: usize) -> bool {
        let peer = self.rules.ports.get(port.index()).and_then(|port| port.peer.as_ref());
        peer.is_some_and(|peer| depth <= peer.max_depth.get().into())
    }

    fn pick_by_weight(
        &self,
        branch: Branch,
        weights: impl Iterator<Item = u32> + Clone,
        bits: HashBits,
        mut follow: impl FnMut(Branch, usize),
    ) {
        let total: u32 = weights.clone().sum();
        match self.flow {
            _ if total == 0 => follow(branch, 0),
            Flow::Hashed(hash) => {
                let fraction = (salted(hash, self.rules.sid) >> bits as u32) & 0xffff;
                let point = (fraction * total) >> 16;
                let mut reached = 0;
                let before = weights.take_while(|weight| {
                    reached += weight;
                    reached <= point
                });
                follow(branch, before.count());
            }
            Flow::All => {
                for (index, weight) in weights.enumerate().filter(|&(_, weight)| weight > 0) {
                    let share = branch.share * f64::from(weight) / f64::from(total);
                    follow(Branch { share, ..branch.clone() }, index);
                }
            }
        }
    }
}

impl Branch {
    fn end(self, action: Action) -> Verdict {
        Verdict { action, share: self.share, failover: self.failover, tell_sender: None }
    }
}

impl Packet {
    fn replace_top(&mut self, labels: &[Label]) {
        self.stack.remove(0);
        self.stack.insert_from_slice(0, labels);
    }
}

fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b1);
    product ^ (product >> 15)
}

/// Each router stirs in its own SID, or the next one would split its flows no further.
fn salted(hash: u32, sid: Label) -> u32 {
    mix(mix(hash, sid.get()), 0)
}

/// The hash that every backend computes.
///
/// `ports` is the first word of a TCP or UDP header that directly follows the IP header of an
/// unfragmented packet, and 0 otherwise.
pub fn flow_hash(source: IpAddr, destination: IpAddr, ports: u32) -> u32 {
    let fold = |address| match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => {
            (0..4).fold(0, |word, n| word ^ (address.to_bits() >> (32 * n)) as u32)
        }
    };
    [fold(source), fold(destination), ports].into_iter().fold(0, mix)
}
