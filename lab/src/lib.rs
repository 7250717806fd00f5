//! Networks of namespaces on one machine: real agents, a real controller, and wires that can fail.
//!
//! All of a lab is in one folder, and all its processes are in its namespaces. That is what lets
//! [`Lab::remove`] clear up after any crash.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod addressing;
mod bad_request;
mod build;
mod capture;
mod config;
mod control;
mod controller;
mod convergence;
mod daemons;
mod events;
mod exec;
mod faults;
mod frr;
pub mod internet;
mod interrupt;
mod lab;
mod machine;
mod manifest;
pub mod measure;
mod paths;
mod process;
mod relay;
mod routers;
pub mod wire;

pub use bad_request::BadRequest;
pub use build::{Options, Temporary};
pub use control::{Control, Routing, Tunnels};
pub use daemons::{Daemon, FrrDaemon};
pub use events::Events;
pub use faults::{Fault, Part};
pub use frr::Frr;
pub use interrupt::{catch_interrupts, is_interrupted};
pub use lab::Lab;
pub use machine::is_slow_machine;
pub use process::find_program;
pub use sidestep_linux::Namespace;
