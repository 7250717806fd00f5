//! The routing rules that have the kernel use the table of remote prefixes.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use sidestep_linux::{Kind, Netlink, Rule, TableRoute};

use super::Snapshot;
use super::remote_routes::TABLE;
use crate::sysctls::has_ipv6;

/// Keeps a packet of the agent's own out of that table.
pub(crate) const BYPASS_MARK: u32 = 7470;
/// Our rules come just before the main table's, so that the user's own rules come first.
const FIRST_PRIORITY: u32 = 32_700;
const LOOKUP_PRIORITY: u32 = FIRST_PRIORITY + 1;
const LAST_PRIORITY: u32 = FIRST_PRIORITY + 2;

fn families() -> impl Iterator<Item = bool> {
    [false].into_iter().chain(has_ipv6().then_some(true))
}

fn bypass() -> BTreeSet<Rule> {
    BTreeSet::from([
        Rule::Skip { priority: FIRST_PRIORITY, mark: BYPASS_MARK, to: LAST_PRIORITY },
        Rule::Label { priority: LAST_PRIORITY },
    ])
}

/// Has the table used for the router's own packets, and for those from host ports.
pub(super) fn steer_hosts(
    netlink: &Netlink,
    kernel: &Snapshot,
    toward_hosts: &[&str],
    toward_routers: &[&str],
) -> Result<()> {
    // VRRP puts its virtual MAC address on a macvlan.
    let ports = toward_hosts.iter().filter_map(|name| kernel.named(name));
    let macvlans = ports.flat_map(|port| kernel.above(port.index, Kind::Macvlan));
    let senders = macvlans.map(|macvlan| &*macvlan.name).chain(toward_hosts.iter().copied());
    let mut rules = bypass();
    for from in senders.chain(["lo"]).filter(|name| !toward_routers.contains(name)) {
        rules.insert(Rule::Lookup { priority: LOOKUP_PRIORITY, from: from.into(), table: TABLE });
    }
    set_rules(netlink, &rules)
}

pub(super) fn stop(netlink: &Netlink) -> Result<()> {
    set_rules(netlink, &BTreeSet::new())
}

/// Whether a packet for none of the router's addresses can be routed by the main table alone.
pub(super) fn is_routing_plain(netlink: &Netlink) -> std::io::Result<bool> {
    let is_local_range = |route: &TableRoute| {
        let first = route.to.addr();
        route.to.prefix_len() < route.to.max_prefix_len()
            && !first.is_loopback()
            && !first.is_multicast()
    };
    Ok(!netlink.has_other_rules()? && netlink.routes(TableRoute::LOCAL, is_local_range)?.is_empty())
}

fn set_rules(netlink: &Netlink, rules: &BTreeSet<Rule>) -> Result<()> {
    for is_ipv6 in families() {
        let family = if is_ipv6 { "IPv6" } else { "IPv4" };
        let has_changed = netlink.set_rules(is_ipv6, rules);
        if has_changed.with_context(|| format!("cannot set the {family} routing rules"))? {
            let count = rules.len();
            tracing::info!(
                "changed: {count} {family} routing rules, from priority {FIRST_PRIORITY}"
            );
        }
    }
    Ok(())
}
