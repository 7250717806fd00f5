//! The reference interpreter: what one router's rules do to one packet.
//!
//! The verifier and `trace` run it, and each backend is tested against it.

mod conditions;
mod hash;
mod own_wire;
mod packet;
mod standard_wire;

use ipnet::IpNet;
use serde::Serialize;

use self::conditions::Trusting;
pub use self::conditions::{Advice, Conditions, LivePorts, PortState};
pub use self::hash::flow_hash;
use self::hash::salted;
pub use self::packet::Packet;

use crate::ir::{CopyPath, Group, MAX_REPAIRS, PortId, RouterRules, Wire};
use crate::topology::Protection;

/// The most label lookups that one router spends on one packet.
pub const MAX_LOOKUPS: usize = 8;

/// A packet that takes more hops than this in a network of so many routers is looping. No policy's
/// path is as long, even with every repair that it may get.
pub(crate) const fn most_hops(routers: usize) -> usize {
    (MAX_REPAIRS as usize + 8) * routers + 1024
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
    /// standard wire, the rules have no next hop for it.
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
    /// The port whose failover table gave the next hop.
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
    came_with_one_label: bool,
    /// It took a detour here that every flow would take, and may not follow another.
    has_detoured: bool,
    /// The dead port of a tagged adjacency, and the tag.
    tagged: Option<(PortId, u8)>,
    failover: Option<Protection>,
    avoided: Option<PortId>,
    took_advice: bool,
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
        let came_with_one_label = packet.stack.len() == 1;
        let branch = Branch { packet, share, came_with_one_label, ..Branch::default() };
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
