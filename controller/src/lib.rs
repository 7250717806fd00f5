//! Keeps every router's rules equal to the plan. Failover never waits for it.
//!
//! `core` decides everything, from events and the time. `driver` owns the connections and the clock.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod backend;
mod certificates;
mod core;
mod driver;
#[cfg(test)]
mod simulation;

use std::net::SocketAddr;
use std::time::Duration;

use sidestep_api::{Address, Tls};
use sidestep_planner::topology::Topology;

pub use certificates::make_certificates;
pub use driver::{Superseded, run};

/// Where a controller serves its status, unless it is given another Unix socket.
pub const SOCKET: &str = "/run/sidestep/controller/controller.sock";

#[non_exhaustive]
pub struct Config {
    /// Reads the topology: at the start, and on SIGHUP.
    pub load: Box<dyn Fn() -> anyhow::Result<Topology>>,
    pub tls: Option<Tls>,
    /// Routers refuse a controller once they have seen a higher one.
    pub election_id: u64,
    /// Wait until the routers have no controller, and then pick an election id.
    pub standby: bool,
    /// Whether to plan again when links fail and return.
    pub reconverge: bool,
    /// How long a packet may be on its way: old rules stay this long after new ones take over.
    pub drain: Duration,
    /// Stop as soon as every router has the plan.
    pub once: bool,
    /// Where to serve the status and the events.
    pub listen: Vec<Address>,
    pub metrics: Option<SocketAddr>,
}

impl Config {
    pub fn new(load: impl Fn() -> anyhow::Result<Topology> + 'static) -> Self {
        Self {
            load: Box::new(load),
            tls: None,
            election_id: 1,
            standby: false,
            reconverge: true,
            drain: Duration::from_millis(250),
            once: false,
            listen: Vec::new(),
            metrics: None,
        }
    }
}

/// Whether the topology says how to reach every router.
pub fn check(topology: &Topology, tls: Option<&Tls>) -> anyhow::Result<()> {
    core::Target::all(topology, tls.is_some()).map(drop)
}
