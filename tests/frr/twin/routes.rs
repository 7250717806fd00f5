//! The routes that a daemon, or the test in its place, has put into a twin's kernels.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use ipnet::IpNet;
use serde_json::Value;

use super::topology::{FAMILIES, Machine, ROUTERS};
use crate::support::{Site, list};

/// The kernel's numbers for static routes, BIRD, BGP, IS-IS and OSPF.
const PROTOCOLS: [&str; 5] = ["4", "12", "186", "187", "188"];
pub(super) const ZEBRA_METRIC: u32 = 20;
const BIRD_METRIC: u32 = 32;

pub(super) type Routes = BTreeMap<(Machine, IpNet), Route>;

#[derive(PartialEq)]
pub(super) struct Route {
    protocol: String,
    /// In the order in which they share the hash values.
    pub gateways: Vec<IpAddr>,
    /// The next-hop object or group that the route names.
    object: Option<u64>,
}

pub(super) fn read(site: &Site) -> Routes {
    let tables = ROUTERS.into_iter().flat_map(|router| FAMILIES.map(|family| (router, family)));
    let script: String = tables
        .clone()
        .map(|(router, it)| format!("ip_on {router} -N -j {} route\n", it.flag()))
        .collect();
    let mut routes = Routes::new();
    for ((router, family), line) in tables.zip(site.run(&script).lines()) {
        for route in list(&serde_json::from_str(line).unwrap()) {
            let protocol = route["protocol"].as_str().unwrap_or_default();
            if !PROTOCOLS.contains(&protocol)
                || ![ZEBRA_METRIC, BIRD_METRIC].iter().any(|it| route["metric"] == *it)
            {
                continue;
            }
            let prefix = match route["dst"].as_str().unwrap() {
                "default" => family.default_route(),
                text => text.parse().unwrap_or_else(|_| text.parse::<IpAddr>().unwrap().into()),
            };
            let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(route), |it| it);
            let gateways = hops.iter().filter_map(gateway).collect();
            let (protocol, object) = (protocol.into(), route["nhid"].as_u64());
            routes.insert((router, prefix), Route { protocol, gateways, object });
        }
    }
    routes
}

/// Puts the equal-cost next hops of a twin's `routes` in the order that they have in `model`.
///
/// Zebra orders a group by the age of its members, which is a matter of chance, and the order
/// decides which flows take which path. Zebra would undo a change to one of its groups, so the
/// route is pointed at a new group of the same members.
pub(super) fn align(site: &Site, routes: &Routes, model: &Routes) {
    static NEXT_GROUP: AtomicU32 = AtomicU32::new(1 << 31);
    let mut objects = BTreeMap::new();
    let mut script = String::new();
    for (key @ (router, prefix), route) in routes {
        let order = &model[key].gateways;
        if route.gateways == *order {
            continue;
        }
        let objects: &Vec<Value> = objects.entry(router).or_insert_with(|| {
            serde_json::from_str(&site.run(&format!("ip_on {router} -j nexthop"))).unwrap()
        });
        let object = |id: Option<u64>| objects.iter().find(|it| it["id"].as_u64() == id).unwrap();
        let members = list(&object(route.object)["group"]).iter();
        let mut members: Vec<_> = members.map(|member| object(member["id"].as_u64())).collect();
        members.sort_by_key(|member| order.iter().position(|it| Some(*it) == gateway(member)));
        let members: Vec<_> = members.iter().map(|member| member["id"].to_string()).collect();
        let (group, protocol) = (NEXT_GROUP.fetch_add(1, Ordering::Relaxed), &route.protocol);
        script += &format!(
            "ip_on {router} nexthop add id {group} group {}
            ip_on {router} route replace {prefix} nhid {group} proto {protocol} metric {ZEBRA_METRIC}\n",
            members.join("/")
        );
    }
    if !script.is_empty() {
        site.run(&script);
    }
}

fn gateway(next_hop: &Value) -> Option<IpAddr> {
    next_hop["gateway"].as_str()?.parse().ok()
}
