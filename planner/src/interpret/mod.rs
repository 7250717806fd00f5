//! The reference interpreter: what one router's rules do to one packet.
//!
//! The verifier and `trace` run it, and each backend is tested against it.

mod hash;
mod own_wire;
mod standard_wire;

use ipnet::IpNet;
use serde::Serialize;

pub use self::hash::flow_hash;
use self::hash::salted;
use crate::Label;
use crate::ir::{CopyPath, Group, MAX_REPAIRS, PortId, PrefixRule, RouterRules, Stack, Wire};
use crate::topology::Protection;

/// Label lookups that one router spends on one packet.
pub const MAX_LOOKUPS: usize = 8;

/// The part of a packet that routers act on and change.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Packet {
    pub stack: Stack,
    pub repairs: u8,
    /// Matters only while the stack has two labels or more.
    pub keep_waypoints: bool,
    /// One of a hitless packet's two copies. It has a control word, so the IGP cannot route it.
    pub is_copy: bool,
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
    /// The packet is the kernel's business, as it came: no rule covers its destination, or on the
    /// standard wire, the rules have no way for it.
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
    /// The port whose failover table gave the way.
    pub avoided: Option<PortId>,
    /// It took the detour that a neighbour advised.
    pub took_advice: bool,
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
#[derive(Clone, Default)]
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
    avoided: Option<PortId>,
    took_advice: bool,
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
    /// Runs an unlabelled packet from a host. A hitless one has a verdict for each copy that leaves.
    pub fn ingress(&self, destination: IpNet, emit: Emit) {
        match self.rules.prefix_rule(destination) {
            Some(rule) if let Some(group) = self.rules.group_of(rule) => {
                self.run(Packet::default(), Some(group), emit);
            }
            Some(rule) => {
                let can_leave = |copy: &&CopyPath| {
                    self.rules.port_of(copy).is_some_and(|port| self.conditions.is_live(port))
                };
                let mut copies =
                    self.rules.copies(rule).into_iter().flatten().filter(can_leave).peekable();
                if copies.peek().is_none() {
                    self.labelled(Packet::pushed(rule), emit);
                }
                copies.for_each(|copy| self.labelled(Packet::copy(copy), emit));
            }
            None => emit(Branch { share: 1.0, ..Branch::default() }.end(Action::NotOurs)),
        }
    }

    /// Runs a labelled packet.
    pub fn labelled(&self, packet: Packet, emit: Emit) {
        self.run(packet, None, emit);
    }

    /// Runs a packet by its labels, or by the group of its prefix.
    ///
    /// It first goes down the ladder as if suspect ports were dead. If that would drop it, it
    /// starts again as it came, as if they were sound.
    fn run(&self, packet: Packet, group: Option<&Group>, emit: Emit) {
        let has_suspects = || self.rules.port_ids().any(|(id, _)| self.conditions.is_suspect(id));
        let Self { rules, flow, from, .. } = *self;
        let trusting = Visit { rules, conditions: &Trusting(self.conditions), flow, from };
        // A plan leaves room for one repair above the waypoints, and a second could be too deep.
        if packet.keep_waypoints && packet.stack.len() > 1 && packet.repairs > 0 {
            return trusting.attempt(packet, group, 1.0, emit);
        }
        self.attempt(packet.clone(), group, 1.0, &mut |verdict| {
            if matches!(verdict.action, Action::Drop(_) | Action::NotOurs) && has_suspects() {
                trusting.attempt(packet.clone(), group, verdict.share, emit);
            } else {
                emit(verdict);
            }
        });
    }

    fn attempt(&self, packet: Packet, group: Option<&Group>, share: f64, emit: Emit) {
        let plain = packet.stack.len() == 1;

        let branch = Branch { packet, share, plain, ..Branch::default() };
        match self.rules.wire {
            Wire::Own => self.look_up(branch, emit),
            Wire::Standard if let Some(group) = group => self.send_by_group(branch, group, emit),
            Wire::Standard => self.look_up_standard(branch, emit),
        }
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
        let Self { share, failover, avoided, took_advice, .. } = self;
        Verdict { action, share, failover, tell_sender: None, avoided, took_advice }
    }
}

/// A `SmallVec` clones itself item by item, which would be a tenth of the verifier's time.
impl Clone for Packet {
    #[inline]
    fn clone(&self) -> Self {
        let stack = match self.stack[..] {
            [only] => Stack::from_buf_and_len([only; 4], 1),
            [top, bottom] => Stack::from_buf_and_len([top, bottom, bottom, bottom], 2),
            _ => Stack::from_slice(&self.stack),
        };
        Self { stack, ..*self }
    }
}

impl Packet {
    /// As a prefix's rule labels it, when it is not replicated.
    pub fn pushed(rule: &PrefixRule) -> Self {
        Self { stack: rule.push.clone(), keep_waypoints: rule.keep_waypoints, ..Self::default() }
    }

    /// Having no repairs left, and keeping its waypoints, holds a copy to its path.
    pub fn copy(path: &CopyPath) -> Self {
        let stack = [path.adjacency].into_iter().chain(path.labels.iter().copied()).collect();
        Self { stack, repairs: MAX_REPAIRS, keep_waypoints: true, is_copy: true }
    }

    fn replace_top(&mut self, labels: &[Label]) {
        self.stack.remove(0);
        self.stack.insert_from_slice(0, labels);
    }
}
