//! OSPF for IPv4 and IPv6, in BIRD 2.

use std::fmt::Write;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_agent::bird_pattern;
use sidestep_planner::topology::{RouterId, Topology};

use super::igp::{Interface, interfaces, ospf_cost};
use crate::Control;

pub(crate) fn configuration(
    topology: &Topology,
    router: RouterId,
    control: Control,
) -> Result<String> {
    let cost = ospf_cost(topology);
    let ecmp = if control == Control::Controller { "no" } else { "yes" };
    let bfd = if matches!(control, Control::Alone { .. }) { "yes" } else { "no" };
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
        for Interface { name, metric, is_lan } in interfaces(topology, router) {
            // The agent can tell BIRD only that a whole interface has failed. So on a LAN, BIRD
            // must find a lost neighbour by its own dead interval.
            let kind = if is_lan { "broadcast; wait 2; dead 5" } else { "ptp; dead 40" };
            let cost = cost(metric);
            let pattern = bird_pattern(name);
            writeln!(
                text,
                "    interface {pattern} {{ type {kind}; cost {cost}; hello 1; retransmit 2; check link yes; bfd {bfd}; }};"
            )?;
        }
        writeln!(text, "  }};\n}}")?;
    }
    Ok(text)
}
