//! Has FRR drop an adjacency that has fallen silent, and changes none of its configuration.
//!
//! The adjacency comes back by its hellos, so there is nothing to undo, even if the agent dies.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};

use anyhow::{Context, Result, ensure};
use sidestep_linux::Netlink;
use sidestep_routing::Protocol;

use super::{Silent, SilentNeighbour, Told};
use crate::frr::Vty;

pub(super) fn spawn(folder: PathBuf, told: Told) -> Result<Sender<Silent>> {
    let (sender, reports) = channel::<Silent>();
    let netlink = Netlink::open()?;
    let tell = move || {
        let mut before = Silent::default();
        for silent in reports {
            let interfaces = silent.interfaces.iter().filter(|it| !before.interfaces.contains(it));
            let neighbours = silent.on_lans.iter().filter(|it| !before.on_lans.contains(it));
            let neighbours = neighbours.filter(|it| !it.is_heard_elsewhere);
            let outcomes =
                interfaces.map(|name| flap_state(&netlink, name).map(|()| told.note(name)));
            let outcomes = outcomes.chain(neighbours.map(|it| clear(&folder, it, &told)));
            for error in outcomes.filter_map(Result::err) {
                tracing::warn!("cannot tell FRR of a silent port: {error:#}");
            }
            before = silent;
        }
    };
    std::thread::Builder::new().name("tell-frr".into()).spawn(tell)?;
    Ok(sender)
}

/// Every protocol takes a flap of the interface's state for a link going down. FRR's `clear`
/// command could not tell parallel links apart.
fn flap_state(netlink: &Netlink, interface: &str) -> Result<()> {
    let interface = netlink.interface_named(interface)?.context("the interface has gone")?;
    Ok(netlink.flap_state(interface.index)?)
}

/// FRR clears a neighbour on all its links at once. ospf6d can clear only a whole interface, which
/// would drop the LAN's other routers too, so it is left to its dead interval.
fn clear(folder: &Path, neighbour: &SilentNeighbour, told: &Told) -> Result<()> {
    let (daemon, protocol) = match neighbour.protocol {
        None | Some(Protocol::IsIs) => ("isisd", "isis"),
        Some(Protocol::OpenFabric) => ("fabricd", "openfabric"),
        Some(Protocol::Ospf2) => ("ospfd", "ip ospf"),
        Some(Protocol::Ospf3) => return Ok(()),
    };
    let router = &neighbour.router;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    ensure!(
        !router.is_empty() && router.chars().all(is_plain),
        "{router:?} is no name for a command"
    );
    let mut vty = Vty::connect(folder, daemon)?;
    vty.ask("enable")?;
    vty.ask(&format!("clear {protocol} neighbor {router}"))?;
    told.note(&neighbour.interface);
    Ok(())
}
