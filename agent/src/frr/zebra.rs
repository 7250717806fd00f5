//! Reads what zebra knows of a route, and the kernel does not.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::Deserialize;
use sidestep_routing::Via;

use super::Vty;

/// The routes of the protocols that may have segment routing. ospf6d has none.
const LABELLED_ROUTES: [&str; 5] = [
    "ip route isis",
    "ipv6 route isis",
    "ip route ospf",
    "ip route openfabric",
    "ipv6 route openfabric",
];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Route {
    selected: bool,
    failed: bool,
    nexthops: Vec<NextHop>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NextHop {
    ip: Option<IpAddr>,
    active: bool,
    recursive: bool,
    labels: Vec<u32>,
}

pub(crate) struct Zebra(Vty);

/// The selected route of each prefix.
fn read_routes(json: &str) -> Result<impl Iterator<Item = (IpNet, Route)>> {
    // zebra prints nothing for a table that it does not have.
    let json = if json.trim().is_empty() { "{}" } else { json };
    let all: HashMap<String, Vec<Route>> =
        serde_json::from_str(json).context("zebra's routes cannot be read")?;
    Ok(all.into_iter().filter_map(|(prefix, routes)| {
        Some((prefix.parse().ok()?, routes.into_iter().find(|route| route.selected)?))
    }))
}

fn read_vias(json: &str) -> Result<Vec<Via>> {
    const IMPLICIT_NULL: u32 = 3;
    let hops = read_routes(json)?.flat_map(|(_, route)| route.nexthops);
    let via = |mut hop: NextHop| {
        hop.labels.retain(|&label| label != IMPLICIT_NULL);
        Some(Via { address: hop.ip?, labels: hop.labels })
    };
    Ok(hops.filter(|hop| hop.recursive && hop.active).filter_map(via).collect())
}

fn read_rejected(json: &str) -> Result<impl Iterator<Item = IpNet>> {
    let has_labels = |route: &Route| route.nexthops.iter().any(|hop| !hop.labels.is_empty());
    Ok(read_routes(json)?
        .filter(move |(_, it)| it.failed && has_labels(it))
        .map(|(prefix, _)| prefix))
}

impl Zebra {
    pub(crate) fn connect(folder: &Path) -> Result<Self> {
        Vty::connect(folder, "zebra").map(Self)
    }

    /// The next hops of a route that are resolved over other routes.
    pub(crate) fn vias(&mut self, prefix: IpNet) -> Result<Vec<Via>> {
        let family = if prefix.addr().is_ipv4() { "ip" } else { "ipv6" };
        read_vias(&self.0.ask_if_any(&format!("show {family} route {prefix} json"))?)
    }

    /// The IGPs' prefixes whose labelled routes zebra has chosen, and the kernel has refused.
    pub(crate) fn rejected(&mut self) -> Result<HashSet<IpNet>> {
        let mut rejected = HashSet::new();
        // A zebra that was built without a protocol does not know its name.
        for routes in LABELLED_ROUTES {
            rejected.extend(read_rejected(&self.0.ask_if_any(&format!("show {routes} json"))?)?);
        }
        Ok(rejected)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_selected_route_counts_with_its_own_labels() {
        let json = r#"{"203.0.113.0/24": [
            {"nexthops": [{"ip": "192.0.2.9", "active": true, "recursive": true}]},
            {"selected": true, "installed": true, "nexthops": [
                {"ip": "192.0.2.3", "active": true, "recursive": true, "labels": [80]},
                {"ip": "10.0.0.2", "active": true, "resolver": true, "labels": [16003, 80]},
                {"ip": "192.0.2.4", "recursive": true}]}]}"#;
        let via = Via { address: "192.0.2.3".parse().unwrap(), labels: vec![80] };
        assert_eq!(read_vias(json).unwrap(), [via]);
        assert_eq!(read_vias("{}\n").unwrap(), []);
        assert!(read_vias("% Unknown command").is_err());
    }

    #[test]
    fn a_route_that_a_route_map_withholds_is_not_rejected() {
        let json = r#"{
            "192.0.2.3/32": [{"selected": true, "failed": true, "nexthops": [{"labels": [16003]}]}],
            "192.0.2.4/32": [{"nexthops": [{"labels": [16004]}]}],
            "192.0.2.5/32": [{"selected": true, "installed": true, "nexthops": [{"labels": [3]}]}]}"#;
        let rejected: Vec<_> = read_rejected(json).unwrap().map(|it| it.to_string()).collect();
        assert_eq!(rejected, ["192.0.2.3/32"]);
    }
}
