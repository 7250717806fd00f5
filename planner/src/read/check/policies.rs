//! Policies lead somewhere, and do not compete for the same traffic.

use std::collections::{HashMap, HashSet};
use std::iter::successors;

use ipnet::IpNet;

use super::addresses::Owners;
use super::{Checked, Place};
use crate::read::error::quote;
use crate::read::names::Neighbours;
use crate::topology::{Node, Policy, Route, RouterId, Target, Topology};

/// Who steers what. Whole routers are kept apart from prefixes, because they may have very many.
#[derive(Default)]
struct Claims<'a> {
    prefixes: HashMap<(RouterId, IpNet), &'a str>,
    whole_routers: HashMap<(RouterId, RouterId), &'a str>,
    /// Routers with at least one attached prefix in `prefixes`.
    partial_routers: HashMap<(RouterId, RouterId), &'a str>,
}

impl<'a> Claims<'a> {
    /// Returns the name of the policy that came first, if one did.
    fn router(&mut self, policy: &'a Policy, egress: RouterId) -> Option<&'a str> {
        let key = (policy.from, egress);
        self.whole_routers.insert(key, &policy.name).or(self.partial_routers.get(&key).copied())
    }

    fn prefix(&mut self, policy: &'a Policy, prefix: IpNet, owners: &Owners) -> Option<&'a str> {
        self.prefixes.insert((policy.from, prefix), &policy.name).or_else(|| {
            let keys = owners.get(&prefix)?.iter().map(|&owner| (policy.from, owner));
            self.partial_routers.extend(keys.clone().map(|key| (key, &*policy.name)));
            keys.into_iter().find_map(|key| self.whole_routers.get(&key).copied())
        })
    }
}

pub(super) fn check(topology: &Topology, owners: &Owners) -> Checked<Vec<String>> {
    let neighbours = Neighbours::of(topology);
    let host_addresses = topology.host_addresses();
    let with_prefixes: HashSet<RouterId> = owners.values().flatten().copied().collect();
    let (mut claims, mut names, mut warnings) = (Claims::default(), HashSet::new(), Vec::new());
    for (id, policy) in topology.policies.iter().enumerate() {
        let place = |key| Place::new("policy", id, key);
        if !names.insert(&policy.name) {
            return place("name").refuse(format!("repeated policy name {}", quote(&policy.name)));
        }
        let (exits, rival) = match policy.to {
            Target::Node(Node::Router(router)) => (vec![router], claims.router(policy, router)),
            Target::Node(Node::Host(host)) => {
                let [v4, v6] = host_addresses[host]
                    .map(|net| claims.prefix(policy, net.addr().into(), owners));
                (topology.hosts[host].routers().collect(), v4.or(v6))
            }
            Target::Prefix(prefix) => {
                match successors(Some(prefix), IpNet::supernet).find_map(|net| owners.get(&net)) {
                    Some(exits) => (exits.clone(), claims.prefix(policy, prefix, owners)),
                    None => {
                        return place("to").refuse(format!("no router has the prefix {prefix}"));
                    }
                }
            }
        };
        let end_of_path = if let Route::Strict(path) = &policy.route { path.last() } else { None };
        let rank = |&exit: &RouterId| (exit == policy.from, Some(&exit) != end_of_path);
        let egress = exits.into_iter().min_by_key(rank).unwrap_or(policy.from);
        let [from, to] = [policy.from, egress].map(|router| quote(&topology.routers[router].name));
        if egress == policy.from {
            return place("to").refuse(format!("the policy starts at its own egress, {from}"));
        }
        if let Some(rival) = rival {
            let cause = format!("policy {} already steers this prefix from {from}", quote(rival));
            return place("to").refuse(cause);
        }
        let (key, stops) = match &policy.route {
            Route::Strict(path) => ("path", path),
            Route::Loose { via, .. } => ("via", via),
        };
        let is_crossed =
            |stop: &_| ![policy.from, egress].contains(stop) && topology.routers[*stop].no_transit;
        if let Some(stop) = stops.iter().position(is_crossed) {
            let name = quote(&topology.routers[stops[stop]].name);
            return place(key).item(stop).refuse(format!("{name} carries no transit"));
        }
        if let Route::Strict(path) = &policy.route {
            if path.first() != Some(&policy.from) {
                let cause = format!("the path must start at the ingress, {from}");
                return place("path").item(0).refuse(cause);
            }
            if path.last() != Some(&egress) {
                let cause = format!("the path must end at the egress, {to}");
                return place("path").item(path.len() - 1).refuse(cause);
            }
            if let Some(hop) = path.windows(2).position(|w| neighbours.links(w[0], w[1]).is_empty())
            {
                let [a, b] = [hop, hop + 1].map(|hop| quote(&topology.routers[path[hop]].name));
                return place("path").item(hop + 1).refuse(format!("no link joins {a} and {b}"));
            }
        }
        if !with_prefixes.contains(&egress) {
            let name = quote(&policy.name);
            warnings.push(format!("policy {name} steers nothing: {to} has no hosts or prefixes"));
        }
    }
    Ok(warnings)
}
