//! One router: loads the XDP program, fills its maps from the rule IR, and watches its ports.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod advice;
pub mod api;
mod check;
mod config;
mod daemon;
mod igp;
mod interfaces;
mod metrics;
mod ports;
#[cfg(any(test, feature = "rig"))]
pub mod rig;
mod router;
mod rules;
mod slow;
mod status;
mod store;
mod xdp;

pub use check::{Finding, check_router};
pub use config::{Config, MAX_MTU, Switch};
pub use daemon::{detach, run};
pub use igp::pattern as bird_pattern;
