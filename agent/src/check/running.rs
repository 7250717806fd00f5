//! Checks the agent that runs in this network namespace, or what one has left there.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_api::Address;
use sidestep_api::agent::{self as api, Empty, Status};
use sidestep_linux::{Hook, Interface, Netlink};
use sidestep_planner::ir::RouterRules;

use super::checker::Checker;
use super::finding::{Finding, finding};
use crate::firewall::firewall;
use crate::interfaces::{is_own_veth, our_xdp_mode};
use crate::only_agent::Holder;

const PATIENCE: Duration = Duration::from_secs(5);

fn runs_our_programs(netlink: &Netlink, interface: &Interface) -> bool {
    let mut hooked =
        Hook::BOTH.into_iter().flat_map(|it| netlink.hooked(interface.index, it)).flatten();
    our_xdp_mode(interface).is_some() || hooked.any(|it| it.is_ours)
}

fn ask(socket: PathBuf) -> Result<(Status, Option<RouterRules>)> {
    let asking = async {
        let mut agent = api::connect(&Address::Unix(socket), None).await?;
        let status = agent.get_status(Empty {}).await?.into_inner();
        Ok((status, agent.get_rules(Empty {}).await?.get_ref().read()?))
    };
    sidestep_api::block_on(async {
        tokio::time::timeout(PATIENCE, asking).await.context("it does not answer")?
    })
}

/// Finds nothing where no agent has been. An agent of an earlier release is sought at
/// `usual_socket`.
pub fn check_running(usual_socket: &Path) -> Result<Vec<Finding>> {
    let netlink = Netlink::open()?;
    let mut attached = netlink.interfaces()?;
    attached.retain(|it| !is_own_veth(it) && runs_our_programs(&netlink, it));
    let answer = match Holder::find() {
        Some(holder) => {
            let pid = holder.pid;
            holder.socket().and_then(ask).with_context(|| format!("restart the agent, process {pid}"))
        }
        None if attached.is_empty() => return Ok(Vec::new()),
        None => ask(usual_socket.into()).map_err(|_| {
            let names: Vec<_> = attached.iter().map(|it| &*it.name).collect();
            anyhow::anyhow!(
                "no agent runs, and its programs are on {}: start it, or run `sidestep agent --detach`",
                names.join(", ")
            )
        }),
    };
    let (status, rules) = match answer {
        Ok(answer) => answer,
        Err(error) => return Ok(vec![finding("agent", vec![format!("{error:#}")], Vec::new())]),
    };
    let no_rules =
        rules.is_none().then(|| "it has none yet: see `show plan`, or `doctor --frr`".into());
    let no_feed = status.bmp.as_ref().filter(|bmp| bmp.feeds == 0).map(|bmp| {
        format!("no daemon sends BMP to {0}: see `doctor --frr --bmp {0}`", bmp.address)
    });
    let routers = Vec::from_iter(rules);
    let checker = (!routers.is_empty()).then(|| Checker::new(&routers, 0)).transpose()?;
    let [dead, doubtful] = ports_in_trouble(&status);
    let troubles = status.troubles.iter().cloned().chain(no_rules).chain(no_feed);
    let small_mtus = checker.map_or(Vec::new(), |it| it.mtus_too_small());
    Ok(vec![
        finding("agent", Vec::new(), Vec::new()),
        finding("rules", troubles.collect(), Vec::new()),
        finding("ports", dead, doubtful),
        finding("firewall", bypassed_firewall(&status)?, Vec::new()),
        finding("room for labels", small_mtus, Vec::new()),
    ])
}

/// Describes the ports that are dead, and then those that are only suspect.
fn ports_in_trouble(status: &Status) -> [Vec<String>; 2] {
    [false, true].map(|is_suspect| {
        let ports = status.ports.iter().filter(|port| !port.live && port.suspect == is_suspect);
        // The first release gave a port no name.
        let name = |port: &api::Port| {
            if port.name.is_empty() { &port.interface } else { &port.name }.clone()
        };
        ports.map(|port| format!("{}: {}", name(port), port.state)).collect()
    })
}

fn bypassed_firewall(status: &Status) -> Result<Vec<String>> {
    let Some(firewall) = firewall(&Netlink::firewall_chains()?) else { return Ok(Vec::new()) };
    let bypassing =
        status.ports.iter().filter(|port| port.peer.is_empty() && port.mode == "driver");
    let fault = |port: &api::Port| {
        format!("{} bypasses {firewall}: run the agent with --hosts-via-kernel", port.interface)
    };
    Ok(bypassing.map(fault).collect())
}
