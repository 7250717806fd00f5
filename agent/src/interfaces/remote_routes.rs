//! Routes remote prefixes into the edge, for the router's own packets and for hosts' that pass the
//! kernel.
//!
//! The routes are in a table of our own, so the main one stays the IGP's. A `throw` route stands
//! for each route of the main table that should win.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{Change, Netlink, TableRoute, Target};
use sidestep_planner::ir::RouterRules;

use super::{Snapshot, is_routable};
use crate::rules::Rules;
use crate::sysctls::has_ipv6;

pub(super) const TABLE: u32 = 7470;
/// The routes name these gateways, which do not exist. Without a gateway, each destination would
/// take a neighbour entry.
const GATEWAYS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(169, 254, 74, 70)),
    IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x7470)),
];
/// This many routes are written before the agent's other work gets a turn.
const BATCH: usize = 4096;

#[derive(Default)]
pub(super) struct RemoteRoutes {
    rules: Option<Arc<Rules>>,
    facts: KernelFacts,
    is_stale: bool,
    pending: Vec<(IpNet, Option<Target>)>,
}

/// What the routes depend on besides the rules and the main table.
#[derive(Default, PartialEq)]
struct KernelFacts {
    edge: u32,
    /// The kernel drops routes when their interface or address goes, and for IPv4 it sends no
    /// notice of that.
    up: Vec<u32>,
    addresses: Vec<IpAddr>,
    /// A tunnel's own packets must not be sent into the tunnel.
    tunnel_ends: Vec<IpAddr>,
}

/// The router's address that remote routers have a rule for, and so can answer.
pub(crate) fn source(
    rules: &RouterRules,
    addresses: impl Iterator<Item = IpAddr>,
) -> Option<IpAddr> {
    let is_ours = |address: &IpAddr| {
        rules.prefix_rule((*address).into()).is_some_and(|rule| rule.push.is_empty())
    };
    addresses.filter(is_ours).min_by_key(|address| !rules.addresses.contains(address))
}

fn is_remote(rules: &RouterRules, destination: IpNet) -> bool {
    rules.prefix_rule(destination).is_some_and(|rule| !rule.push.is_empty())
}

/// Whether a route of the main table beats the remote prefix that covers it.
fn wins(rules: &RouterRules, route: &TableRoute) -> bool {
    rules.prefix_rule(route.to).is_some_and(|rule| {
        !rule.push.is_empty() && (route.is_connected || rule.prefix != route.to)
    })
}

impl RemoteRoutes {
    pub(super) fn want(&mut self, rules: &Arc<Rules>) {
        fn reach(rules: &Rules) -> impl Iterator<Item = (IpNet, bool)> {
            rules.ir.prefixes.iter().map(|rule| (rule.prefix, rule.push.is_empty()))
        }
        self.is_stale |= self.rules.as_ref().is_none_or(|old| !reach(old).eq(reach(rules)));
        self.rules = Some(rules.clone());
    }

    pub(super) fn hear(&mut self, change: Change) {
        self.is_stale |= match (change, &self.rules) {
            (Change::Route(route), Some(rules)) => {
                // Somebody may have removed one of ours.
                route.table == TABLE || route.table == TableRoute::MAIN && wins(&rules.ir, &route)
            }
            _ => change == Change::Unknown,
        };
    }

    pub(super) fn survey(&mut self, kernel: &Snapshot, edge: u32, toward_routers: &[&str]) {
        let usable = kernel.addresses.iter().filter(|address| !address.is_tentative);
        let up = kernel.interfaces.iter().filter(|interface| interface.is_up);
        let facts = KernelFacts {
            edge,
            up: up.map(|interface| interface.index).collect(),
            addresses: usable
                .map(|address| address.net.addr())
                .filter(|&a| is_routable(a))
                .collect(),
            tunnel_ends: toward_routers
                .iter()
                .filter_map(|name| kernel.named(name)?.remote)
                .collect(),
        };
        self.is_stale |= facts != self.facts;
        self.facts = facts;
    }

    pub(super) fn has_work(&self) -> bool {
        (self.is_stale || !self.pending.is_empty()) && self.facts.edge != 0
    }

    /// Writes some of the routes that differ.
    pub(super) fn write_some(&mut self, netlink: &Netlink) -> Result<()> {
        let Some(rules) = self.rules.clone().filter(|_| self.has_work()) else { return Ok(()) };
        if self.pending.is_empty() {
            self.is_stale = false;
            self.pending =
                self.differences(netlink, &rules.ir).context("cannot read the routes")?;
            if !self.pending.is_empty() {
                tracing::info!("changed: {} routes of table {TABLE}", self.pending.len());
            }
        }
        let rest = self.pending.split_off(self.pending.len().min(BATCH));
        let batch = std::mem::replace(&mut self.pending, rest);
        netlink.change_routes(TABLE, &batch).context("cannot route the far prefixes")
    }

    fn differences(
        &self,
        netlink: &Netlink,
        rules: &RouterRules,
    ) -> Result<Vec<(IpNet, Option<Target>)>> {
        let mut wanted =
            self.wanted(rules, &netlink.routes(TableRoute::MAIN, |route| wins(rules, route))?);
        let mut changes = Vec::new();
        for held in netlink.routes(TABLE, |_| true)? {
            let target = wanted.remove(&held.to);
            if target != Some(held.target) {
                changes.push((held.to, target));
            }
        }
        changes.extend(wanted.into_iter().map(|(to, target)| (to, Some(target))));
        // An exception must be there before the route that it is an exception to.
        changes.sort_by_key(|(_, target)| *target != Some(Target::Throw));
        Ok(changes)
    }

    fn wanted(&self, rules: &RouterRules, winners: &[TableRoute]) -> BTreeMap<IpNet, Target> {
        let KernelFacts { edge, addresses, tunnel_ends, .. } = &self.facts;
        let into_edge = GATEWAYS.map(|gateway| {
            let same_family = addresses.iter().filter(|own| own.is_ipv6() == gateway.is_ipv6());
            let source = source(rules, same_family.copied());
            Target::Out { ifindex: *edge, gateway: Some(gateway), source }
        });
        let mut wanted = BTreeMap::new();
        for rule in &rules.prefixes {
            if !rule.push.is_empty() {
                wanted.insert(rule.prefix, into_edge[usize::from(rule.prefix.addr().is_ipv6())]);
            } else if rule.prefix.supernet().is_some_and(|around| is_remote(rules, around)) {
                wanted.insert(rule.prefix, Target::Throw);
            }
        }
        let tunnel_ends = tunnel_ends.iter().map(|&end| IpNet::from(end));
        let exceptions = tunnel_ends.filter(|&end| is_remote(rules, end));
        let exceptions = exceptions.chain(winners.iter().map(|route| route.to));
        wanted.extend(exceptions.map(|to| (to, Target::Throw)));
        if !has_ipv6() {
            wanted.retain(|to, _| to.addr().is_ipv4());
        }
        wanted
    }

    pub(super) fn remove(netlink: &Netlink) -> Result<()> {
        let held = netlink.routes(TABLE, |_| true)?;
        let removals: Vec<_> = held.iter().map(|route| (route.to, None)).collect();
        Ok(netlink.change_routes(TABLE, &removals)?)
    }
}
