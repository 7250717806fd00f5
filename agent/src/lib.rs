//! One router: loads the XDP program, fills its maps from the rule IR, and watches its ports.
//!
//! Each part owns its state, and uses only those before it in this list: `rules`, `xdp`,
//! `interfaces`, `ports`, `switch`, `store`, `forwarding`, then `advice` and `slow`. `router` joins them,
//! and gets its rules from `server` or from `frr`.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod advice;
mod check;
mod config;
mod daemon;
mod forwarding;
mod frr;
mod igp;
mod interfaces;
mod metrics;
mod ports;
#[cfg(any(test, feature = "rig"))]
pub mod rig;
mod router;
mod rules;
mod server;
mod slow;
mod status;
mod store;
mod switch;
mod xdp;

pub use check::{Finding, check_beside_frr, check_router};
pub use config::{Config, Frr, MAX_MTU, Switch};
pub use daemon::{detach, run};
pub use frr::Vty;
pub use igp::pattern as bird_pattern;
pub use switch::{Counting, Pipeline, Report, SwitchCounters};
