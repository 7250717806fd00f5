//! What a router knows besides its rules.

use crate::Label;
use crate::ir::{PortId, Stack};

/// What a neighbour has said about one destination's traffic.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Advice {
    /// It has no path left to that destination.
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
    /// False if the router's own port toward the destination is dead.
    fn can_deliver(&self) -> bool {
        true
    }
}

/// The conditions of a router that has no advice and no IGP. The function says if a port is live.
pub struct LivePorts<F: Fn(PortId) -> bool>(pub F);

impl<F: Fn(PortId) -> bool> Conditions for LivePorts<F> {
    fn is_live(&self, port: PortId) -> bool {
        (self.0)(port)
    }

    fn advice(&self, _: PortId, _: Label) -> Option<&Advice> {
        None
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        None
    }
}

/// The same conditions, with suspect ports taken as sound.
pub(super) struct Trusting<'a>(pub &'a dyn Conditions);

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
