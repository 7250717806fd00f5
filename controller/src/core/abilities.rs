//! What a topology asks of a router that its agent may not be able to do.

use std::time::Duration;

use sidestep_api::agent::Feature;
use sidestep_planner::topology::Topology;

use super::device::Device;

/// Why this agent cannot run the topology's plan, if it cannot.
pub(super) fn lack(topology: &Topology, agent: &Device) -> Option<String> {
    if !agent.features.contains(&Feature::LansAndExits)
        && topology.has_lans_or_exits(agent.router.get())
    {
        return Some("its agent is too old for LANs and shared prefixes; upgrade it".into());
    }
    if !agent.features.contains(&Feature::Hitless) && topology.is_hitless_end(agent.router.get()) {
        return Some("its agent is too old for hitless policies; upgrade it".into());
    }
    if agent.features.contains(&Feature::LearnsLinks) {
        return None;
    }
    // It takes a link for dead, and drops its traffic, at the first gap between answers.
    let probes = topology.settings.probes.unwrap_or_default();
    let longest_gap =
        Duration::from_micros(probes.interval_us.into()) * (u32::from(probes.multiplier) - 1);
    let mut links =
        topology.links.iter().filter(|link| link.routers().contains(&agent.router.get()));
    let link = links.find(|link| 2 * link.impairment.jitter > longest_gap)?;
    let [a, b] = link.routers().map(|router| &topology.routers[router].name);
    Some(format!(
        "its agent is too old for the jitter of the link {a}-{b}; upgrade it, or raise probe_interval"
    ))
}
