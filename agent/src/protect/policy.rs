//! What the user has set up around the kernel's forwarding, and what the programs must know of it.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_dataplane_ebpf::protect::{PolicyRule, TABLE_OF_VRF};
use sidestep_dataplane_ebpf::router::wiring;
use sidestep_linux::{Hook, Interface, Netlink, RoutingRule, RuleAction, read_sysctl};
use sidestep_routing::Policy;

use crate::firewall::{firewall, has_nat};
use crate::interfaces::{Snapshot, bits_where};
use crate::sysctls::{self, RpFilter, forwards_ipv6, is_on};
use crate::xdp::address;

/// These qdiscs neither limit a rate nor choose among packets, unless the link is full.
const PLAIN_QDISCS: [&str; 7] =
    ["noqueue", "pfifo_fast", "fq_codel", "fq", "mq", "clsact", "ingress"];

pub(super) struct Surroundings {
    /// The routing rules. This is empty if there are only those that every namespace has.
    pub rules: Vec<PolicyRule>,
    pub for_diversions: Policy,
    /// What XDP would bypass if it forwarded.
    pub obstacle: Option<String>,
    pub has_mpls: bool,
    /// The TTL of a pushed label, or 0 if the label gets its packet's TTL.
    pub label_ttl: u32,
    /// Whether some chain sees frames as they reach or leave an interface.
    filters_frames: bool,
}

impl Surroundings {
    /// `ports` are the interfaces toward neighbours, and `local` the prefixes of the local table.
    pub(super) fn read(
        netlink: &Netlink,
        kernel: &Snapshot,
        ports: &[&Interface],
        local: &BTreeSet<IpNet>,
    ) -> Result<Self> {
        let mut rules = netlink.routing_rules().context("cannot read the routing rules")?;
        rules.retain(|rule| !rule.is_ours);
        let users_rule = rules.iter().find(|rule| !rule.is_default);
        let chains = Netlink::firewall_chains().context("cannot read the firewall")?;
        let is_range =
            |it: &&IpNet| it.prefix_len() < it.max_prefix_len() && !it.addr().is_loopback();
        let obstacles = [
            firewall(&chains),
            users_rule.map(|rule| format!("the routing rule of priority {}", rule.priority)),
            traffic_control(netlink, ports)?,
            Netlink::has_ipsec_policies()?.then(|| "the IPsec policies".into()),
            local.iter().find(is_range).map(|range| format!("the local route to {range}")),
        ];
        let copies_ttl = read_sysctl("mpls/ip_ttl_propagate") != Some(0);
        Ok(Self {
            rules: if users_rule.is_some() { lower_rules(&rules, kernel) } else { Vec::new() },
            for_diversions: Policy {
                has_nat: has_nat(&chains),
                suppressed_lengths: rules.iter().filter_map(|it| it.suppressed_length).collect(),
            },
            obstacle: obstacles.into_iter().flatten().next(),
            has_mpls: sysctls::has_mpls(),
            label_ttl: if copies_ttl {
                0
            } else {
                read_sysctl("mpls/default_ttl").unwrap_or(255) as u32
            },
            filters_frames: chains.iter().any(|chain| chain.is_on_interface),
        })
    }

    /// What the programs may do with the frames that arrive on an interface: bits from [`wiring`].
    pub(super) fn permissions(&self, interface: &Interface, accelerates: bool) -> u32 {
        let name = &interface.name;
        let takes_labels = !self.has_mpls || is_on(&format!("mpls/conf/{name}/input"));
        let is_clear = self.obstacle.is_none();
        let is_fast = accelerates && is_clear;
        let source_filter = if is_fast { RpFilter::of(name) } else { RpFilter::Off };
        bits_where([
            (wiring::TAKES_LABELS, takes_labels && !self.filters_frames),
            (
                wiring::ACCELERATES_LABELS,
                takes_labels && is_clear && (accelerates || !self.has_mpls),
            ),
            (wiring::ACCELERATES_IPV4, is_fast && is_on(&format!("ipv4/conf/{name}/forwarding"))),
            (wiring::ACCELERATES_IPV6, is_fast && forwards_ipv6(name)),
            (wiring::FILTERS_SOURCES, source_filter != RpFilter::Off),
            (wiring::FILTERS_STRICTLY, source_filter == RpFilter::Strict),
        ])
    }
}

fn traffic_control(netlink: &Netlink, ports: &[&Interface]) -> Result<Option<String>> {
    let qdiscs = netlink.qdiscs().context("cannot read the qdiscs")?;
    for Interface { index, name, .. } in ports {
        let mut added = qdiscs.iter().filter(|it| it.ifindex == *index && !it.is_default);
        if let Some(qdisc) = added.find(|it| !PLAIN_QDISCS.contains(&&*it.kind)) {
            return Ok(Some(format!("the {} qdisc of {name}", qdisc.kind)));
        }
        // It fails for an interface that has just gone.
        let mut hooked =
            Hook::BOTH.into_iter().flat_map(|hook| netlink.hooked(*index, hook)).flatten();
        if hooked.any(|it| !it.is_ours) {
            return Ok(Some(format!("a tc filter of {name}")));
        }
    }
    Ok(None)
}

fn lower_rules(rules: &[RoutingRule], kernel: &Snapshot) -> Vec<PolicyRule> {
    // None of these chooses the route of a packet that we would otherwise repair.
    let matters =
        |rule: &&RoutingRule| !rule.is_for_bound_sockets && rule.action != RuleAction::Nothing;
    let rules: Vec<_> = rules.iter().filter(matters).collect();
    let position_of = |is_ipv6: bool, priority: u32| {
        rules.partition_point(|it| (it.is_ipv6, it.priority) < (is_ipv6, priority)) as u32
    };
    let with_mask = |prefix: Option<IpNet>| {
        prefix.map_or([[0; 4]; 2], |it| [it.addr(), it.netmask()].map(|it| address(it).1))
    };
    let lower = |rule: &&RoutingRule| {
        let (table, skip_to) = match rule.action {
            // The programs cannot test this selector. They take the rule as matched, and leave the
            // packet to the kernel.
            _ if rule.has_other_selector => (0, 0),
            RuleAction::Lookup(table) => (table, 0),
            RuleAction::Goto(priority) => (0, position_of(rule.is_ipv6, priority)),
            RuleAction::Vrf => (TABLE_OF_VRF, 0),
            RuleAction::Refuse | RuleAction::Nothing => (0, 0),
        };
        let ifindex = match rule.interface.as_deref() {
            None => PolicyRule::ANY_INTERFACE,
            Some("lo") => 0,
            // No interface has so high an index.
            Some(name) => kernel.named(name).map_or(PolicyRule::ANY_INTERFACE - 1, |it| it.index),
        };
        let [source_ports, destination_ports, users] =
            [&rule.source_ports, &rule.destination_ports, &rule.users]
                .map(|it| [*it.start(), *it.end()]);
        PolicyRule {
            family: if rule.is_ipv6 { 6 } else { 4 },
            table,
            skip_to,
            least_length: rule
                .suppressed_length
                .map_or(0, |length| length.min(128).cast_signed() + 1),
            is_inverted: rule.is_inverted.into(),
            ifindex,
            protocol: rule.protocol.into(),
            mark: rule.mark,
            traffic_class: rule.traffic_class,
            source: with_mask(rule.source),
            destination: with_mask(rule.destination),
            source_ports,
            destination_ports,
            users,
        }
    };
    rules.iter().map(lower).collect()
}
