//! One router: loads the XDP program, fills its maps from the rule IR, and watches its ports.
//!
//! Each part owns its state, and uses only those before it in this list: `rules`, `xdp`,
//! `interfaces`, `ports`, `store`, `forwarding`, `slow`, `switch` and `advice`. `router` joins
//! them, and gets its rules from `server`.
//!
//! With no controller the kernel forwards, and `protect` takes the place of `router`. It shares
//! `ports` and `reporter` with that, and `follow` brings it a routing daemon's databases.
//!
//! `operator` answers questions about a router of either kind, and `history` remembers its
//! failures. `capture` runs in a process of its own.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod advice;
mod arp;
mod bird;
mod bmp;
mod capture;
mod check;
mod config;
mod daemon;
mod firewall;
mod follow;
mod forwarding;
mod frr;
mod history;
mod igp;
mod interfaces;
mod link_state_reader;
mod metrics;
mod only_agent;
mod operator;
mod ospf_neighbours;
mod ports;
mod probing;
mod protect;
mod reply;
mod reporter;
#[cfg(any(test, feature = "rig"))]
pub mod rig;
mod router;
mod routing_daemon;
mod rules;
mod server;
mod service;
mod slow;
mod spans;
mod status;
mod store;
mod switch;
mod sysctls;
mod trouble;
mod xdp;

pub use capture::{Capture, CaptureLimits, Pcap};
pub use check::{Checked, Finding, Preview, check_protected, check_router, check_running};
pub use config::{Config, MAX_MTU, Protecting, Reload, Switch};
pub use frr::Vty;
pub use igp::pattern as bird_pattern;
pub use igp::{IgpTeller, Silent, SilentNeighbour};
pub use only_agent::local_socket;
pub use ports::Method as ProbeMethod;
pub use probing::{ProbeChoice, ProbeEntry, Probing};
pub use protect::keep_routes;
pub use routing_daemon::{LinkStateReader, RoutingDaemon};
pub use switch::{Counting, Pipeline, Report, SwitchCounters};

/// Runs until SIGTERM or SIGINT.
pub fn run(config: Config) -> anyhow::Result<()> {
    sidestep_linux::require_root("the agent")?;
    // Several software switches may share a namespace, and their agents change nothing in it.
    if config.switch.is_none() {
        only_agent::claim_namespace(&config.run_dir)?;
    }
    match config.protecting.clone() {
        Some(protecting) => protect::run(config, protecting),
        None => daemon::run(config),
    }
}

/// Takes the programs off the interfaces, undoes every change, and removes the saved rules.
pub fn detach(config: Config) -> anyhow::Result<()> {
    sidestep_linux::require_root("detaching")?;
    only_agent::claim_namespace(&config.run_dir)?;
    let _only_agent = store::Files::open(&config.state_dir)?;
    protect::dismantle(&config)
}
