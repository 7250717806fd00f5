//! Removes all that an agent has put in the kernel, in any mode. All of it is found in the kernel,
//! so no saved file is needed.

use anyhow::{Context, Result};
use sidestep_linux::{Netlink, OwnKind};

use super::hooks::withdraw;
use super::last_resorts::remove_own_routes;
use super::relay::Relay;
use crate::Config;
use crate::interfaces::{Ledger, is_own_veth, remove_veths, stop_steering};
use crate::store::Files;
use crate::xdp::unpin;

pub(crate) fn dismantle(config: &Config) -> Result<()> {
    let netlink = Netlink::open()?;
    let mut ledger = Ledger::open(&config.run_dir);
    stop_steering(&netlink)?;
    let count = remove_own_routes(&netlink, &OwnKind::ALL)?;
    if count > 0 {
        tracing::info!("changed: removed our {count} routes");
    }
    // Our own veths keep their programs to the end, for the packets that are on them.
    for interface in netlink.interfaces()?.iter().filter(|it| !is_own_veth(it)) {
        withdraw(&netlink, &mut ledger, interface).with_context(|| interface.name.clone())?;
    }
    Relay::remove_all_but(&netlink, None)?;
    remove_forwarder(&netlink, config)
}

/// Removes what is left of an agent that forwarded by XDP, once no packet is led there.
pub(super) fn remove_forwarder(netlink: &Netlink, config: &Config) -> Result<()> {
    remove_veths(netlink)?;
    Files::clear(&config.state_dir);
    unpin(&config.pins())
}
