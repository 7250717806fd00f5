//! The rule IR: what each router does, in terms that no backend owns.
//!
//! [`crate::interpret`] says what the rules mean.

mod check;
mod delta;
mod groups;
mod hitless;
mod plan;
mod ports;
mod router;
mod rules;
mod search;

pub use check::IrError;
pub use delta::Delta;
pub use groups::{Group, GroupFailover};
pub use hitless::{CopyPath, Hitless, MAX_HITLESS, Risk};
pub use plan::{Exit, ExitSet, Plan, PlanLink};
pub use ports::{Peer, PeerLan, Port, PortHost, PortId};
pub use router::{Ladder, RouterRules, Wire};
pub use rules::{Alternative, Failover, LabelAction, LabelRule, PrefixRule, Stack, Swaps};

/// The latest version of saved plans and agent state. Each is written in the earliest that holds
/// it.
pub const FORMAT: u32 = 2;
/// A packet is repaired at most this often, which is what rules out loops between repairs.
pub const MAX_REPAIRS: u8 = 3;
pub const MAX_PORTS: usize = 256;
/// The most equal-cost next hops of one label.
pub const MAX_NEXT_HOPS: usize = 16;
/// The most weighted backups of one failover entry: a backup tag has three bits.
pub const MAX_BACKUPS: usize = 8;
/// A failover entry has room for the weighted backups, the other equal-cost next hops and the
/// shortest repair.
pub const MAX_ALTERNATIVES: usize = MAX_BACKUPS + MAX_NEXT_HOPS;
