//! Turns a topology into forwarding rules, and proves what those rules do.
//!
//! Nothing here touches a socket or a clock. Items hidden from these docs serve the other Sidestep
//! crates, and may change.

mod balance;
mod balancer;
mod compile;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod interpret;
pub mod ir;
mod load;
mod paths;
pub mod read;
#[doc(hidden)]
pub mod standard;
pub mod topology;
mod units;
pub mod verify;

#[doc(hidden)]
pub use balancer::{Balancer, Change, Decision};
#[doc(hidden)]
pub use compile::Sizes;
pub use compile::{PlanError, Planner, Repairs, Summary};
pub use load::{LoadCase, Loads, Overload, loads};
pub use paths::{ExitRow, LanCover, Repair, RepairRow, Segment, Unprotected};
pub use units::{Depth, Label, Metric, Rate, ValueError};

/// A callback for long work. It gets the units done since the last call, and their total number.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);
