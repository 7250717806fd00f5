//! Runs the rule IR on BMv2: the compiled P4 program, and the P4Runtime session that fills it.
//!
//! The controller holds a [`Switch`]. The agent beside the switch needs only the frames that pass
//! through [`CONTROL_PORT`], and the [`Counters`].
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod advice;
mod banks;
mod control;
mod counters;
mod entries;
mod error;
mod fields;
mod lower;
mod pipeline;
mod proto;
mod report;
mod session;
mod switch;

pub use advice::advice_frames;
pub use control::{
    CONTROL_MAC, CONTROL_PORT, expired_frame, forget_routes_frame, mtu_frame, port_frame,
    route_frame,
};
pub use counters::{Counters, PortCounters};
pub use error::{Error, FailedUpdate};
pub use report::{Reason, Report};
pub use switch::Switch;
