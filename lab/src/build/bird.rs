//! OSPF for IPv4 and IPv6, in BIRD 2.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_agent::bird_pattern;
use sidestep_planner::Metric;
use sidestep_planner::topology::{Protection, RouterId, Topology};

use super::Control;
use super::frr_config::ports;
use crate::{Lab, find_program};

const MISSING: &str =
    "the IGP needs BIRD 2; install it (Debian: apt install bird2), or pass --no-igp";
const MOST_COST: u64 = 65_534;

/// Settles whether the lab runs an IGP.
pub(super) fn decide(topology: &mut Topology) -> Result<()> {
    let settings = &mut topology.settings;
    let wanted = match settings.protect {
        Protection::None => Some(false),
        Protection::Igp => Some(true),
        _ => settings.igp,
    };
    let is_installed = find_program("bird").is_some();
    anyhow::ensure!(is_installed || wanted != Some(true), MISSING);
    if !is_installed && wanted.is_none() {
        tracing::info!("BIRD is not installed, so this lab has no IGP to fall back on.");
    }
    settings.igp = Some(wanted.unwrap_or(is_installed));
    Ok(())
}

pub(crate) fn command(folder: &Path) -> Result<Command> {
    let mut command = Command::new(
        std::env::var_os("SIDESTEP_BIRD")
            .map(Into::into)
            .or(find_program("bird"))
            .context(MISSING)?,
    );
    command
        .arg("-f")
        .arg("-c")
        .arg(folder.join("bird.conf"))
        .arg("-s")
        .arg(folder.join("bird.sock"));
    Ok(command)
}

impl Lab {
    pub(super) fn write_bird_files(&self, router: RouterId) -> Result<()> {
        let folder = self.router_folder(router);
        std::fs::write(folder.join("silent.conf"), "")?;
        Ok(std::fs::write(
            folder.join("bird.conf"),
            configuration(&self.topology, router, self.manifest.control)?,
        )?)
    }
}

/// OSPF's costs have 16 bits, so larger metrics are scaled down.
pub(crate) fn ospf_cost(topology: &Topology) -> impl Fn(Metric) -> u64 + use<> {
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    let dearest = ends.map(|end| u64::from(end.metric.get())).max().unwrap_or(1).max(MOST_COST);
    move |metric| (u64::from(metric.get()) * MOST_COST / dearest).clamp(1, MOST_COST)
}

fn configuration(topology: &Topology, router: RouterId, control: Control) -> Result<String> {
    let cost = ospf_cost(topology);
    let [ecmp, bfd] = [control != Control::Controller, matches!(control, Control::Alone { .. })]
        .map(|is_on| if is_on { "yes" } else { "no" });
    let loopbacks = Topology::loopbacks(router);
    let attached = topology.attached_prefixes().swap_remove(router);

    let mut text = format!(
        "router id {};\nlog stderr {{ warning, error, fatal }};\nprotocol device {{ }}\n",
        loopbacks[0]
    );
    if let Control::Alone { bfd_ms } = control {
        writeln!(
            text,
            "protocol bfd {{ interface \"*\" {{ interval {bfd_ms} ms; multiplier 3; }}; }}"
        )?;
    }
    for (loopback, family, version) in [(loopbacks[0], "ipv4", "v2"), (loopbacks[1], "ipv6", "v3")]
    {
        writeln!(
            text,
            "protocol kernel {{ {family} {{ export where defined(gw) && gw != ::; }}; }}"
        )?;
        writeln!(
            text,
            "protocol ospf {version} {{\n  {family} {{ import all; }};\n  ecmp {ecmp};"
        )?;
        if topology.routers[router].no_transit {
            writeln!(text, "  stub router yes;")?;
        }
        writeln!(text, "  area 0 {{")?;
        let own = attached.iter().copied().chain([IpNet::from(loopback)]);
        for prefix in own.filter(|prefix| prefix.addr().is_ipv4() == loopback.is_ipv4()) {
            match topology.routers[router].prefix_metrics.get(&prefix) {
                Some(&metric) => {
                    writeln!(text, "    stubnet {prefix} {{ cost {}; }};", cost(metric))?
                }
                None => writeln!(text, "    stubnet {prefix};")?,
            }
        }
        if control == Control::Controller {
            // The first pattern that matches wins, so the agent's list comes before ours.
            writeln!(text, "include \"silent.conf\";")?;
        }
        for (end, is_lan) in ports(topology, router) {
            // BIRD can be told of a whole interface only, so on a LAN it finds a lost neighbour itself.
            let kind = if is_lan { "broadcast; wait 2; dead 5" } else { "ptp; dead 40" };
            let cost = cost(end.metric);
            let pattern = bird_pattern(end.interface.as_deref().unwrap_or_default());
            writeln!(
                text,
                "    interface {pattern} {{ type {kind}; cost {cost}; hello 1; retransmit 2; check link yes; bfd {bfd}; }};"
            )?;
        }
        writeln!(text, "  }};\n}}")?;
    }
    Ok(text)
}
