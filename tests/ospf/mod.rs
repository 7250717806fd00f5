//! OSPF and OpenFabric from real daemons: the readers, the planner, and telling of a failure.

mod build;
mod compare;
mod daemons;
mod generated;
mod network;
mod tables;

use sidestep_agent::{LinkStateReader, RoutingDaemon};

use self::network::Version;
use crate::support::eventually;

/// Waits until the protocol runs.
fn connect(daemon: &RoutingDaemon, protocol: &str) -> Box<dyn LinkStateReader> {
    let protocol = *daemon.protocols().iter().find(|it| it.to_string() == protocol).unwrap();
    let mut reader = None;
    eventually(&format!("{protocol} runs"), || {
        reader = daemon.connect(protocol).unwrap();
        reader.is_some()
    });
    reader.unwrap()
}

fn reader(daemon: &RoutingDaemon, version: Version) -> Box<dyn LinkStateReader> {
    connect(daemon, if version == Version::V2 { "OSPFv2" } else { "OSPFv3" })
}
