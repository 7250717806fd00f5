//! What a topology asks of a router that its agent may not be able to do.

use std::time::Duration;

use sidestep_api::agent::Feature;
use sidestep_planner::topology::{RouterId, Topology};

/// Why a router whose agent has these features cannot run the topology's plan, if it cannot.
pub(super) fn lack(topology: &Topology, router: RouterId, features: &[Feature]) -> Option<String> {
    if !features.contains(&Feature::LansAndExits) && topology.has_lans_or_exits(router) {
        return Some("its agent is too old for LANs and shared prefixes; upgrade it".into());
    }
    if !features.contains(&Feature::Hitless) && topology.is_hitless_end(router) {
        return Some("its agent is too old for hitless policies; upgrade it".into());
    }
    if features.contains(&Feature::LearnsLinks) {
        return None;
    }
    // An older agent takes a link for dead, and drops its traffic, at the first gap between
    // answers.
    let probes = topology.settings.probes.unwrap_or_default();
    let longest_gap =
        Duration::from_micros(probes.interval_us.into()) * (u32::from(probes.multiplier) - 1);
    let mut links = topology.links.iter().filter(|link| link.routers().contains(&router));
    let link = links.find(|link| 2 * link.impairment.jitter > longest_gap)?;
    let [a, b] = link.routers().map(|router| &topology.routers[router].name);
    Some(format!(
        "its agent is too old for the jitter of the link {a}-{b}; upgrade it, or raise probe_interval"
    ))
}

#[cfg(test)]
mod tests {
    use sidestep_planner::read;

    use super::*;

    const NETWORK: &str = "
        router = [{ name = 'A' }, { name = 'B' }, { name = 'C' }, { name = 'D' }, { name = 'E' }]
        link = [{ a = 'A', b = 'B' }, { a = 'B', b = 'C' }, { a = 'C', b = 'D' }, { a = 'A', b = 'E' }]
        lan = [{ name = 'shared', members = ['D', 'E'] }]
        host = [{ name = 'far', router = 'C' }]
        policy = [{ from = 'A', to = 'far', hitless = true }]";

    #[test]
    fn an_old_agent_is_refused_only_what_its_own_router_must_do() {
        let loaded = read::parse("test.toml", NETWORK.as_bytes(), &Default::default()).unwrap();
        let lacks = |router, features: &[Feature]| lack(&loaded.topology, router, features);
        for end in [0, 2] {
            assert!(lacks(end, &[Feature::LansAndExits]).unwrap().contains("hitless"));
            assert_eq!(lacks(end, &[Feature::Hitless]), None);
        }
        assert_eq!(lacks(1, &[]), None);
        assert!(lacks(3, &[Feature::Hitless]).unwrap().contains("LANs"));
        assert_eq!(lacks(3, &[Feature::LansAndExits]), None);
    }
}
