//! Routes and coverage under a controller, found by running the rules in the reference interpreter.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_api::operator::{NextHop, Route};
use sidestep_planner::Label;
use sidestep_planner::interpret::{Action, Advice, Conditions, Flow, Verdict, Visit};
use sidestep_planner::ir::{PortId, PrefixRule, RouterRules};
use sidestep_routing::Unprotected;

use super::coverage::Class;
use super::route::{self, NOT_WATCHED, hop_by, leads_alike, merge, plain_hop};
use crate::forwarding::{Forwarding, Heard};
use crate::rules::Rules;

/// A router with these failures, no IGP, and no advice from its neighbours.
struct Supposing<'a> {
    dead: &'a [PortId],
    can_deliver: bool,
}

impl Conditions for Supposing<'_> {
    fn is_live(&self, port: PortId) -> bool {
        !self.dead.contains(&port)
    }

    fn advice(&self, _: PortId, _: Label) -> Option<&Advice> {
        None
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        None
    }

    fn can_deliver(&self) -> bool {
        self.can_deliver
    }
}

fn verdicts(rules: &RouterRules, rule: &PrefixRule, conditions: &Supposing) -> Vec<Verdict> {
    let visit = Visit { rules, conditions, flow: Flow::All, from: None };
    let mut all = Vec::new();
    visit.ingress(rule.prefix, &mut |verdict| all.push(verdict));
    all
}

fn with_dead(rules: &RouterRules, rule: &PrefixRule, dead: &[PortId]) -> Vec<Verdict> {
    verdicts(rules, rule, &Supposing { dead, can_deliver: true })
}

fn ports_of(verdicts: &[Verdict]) -> BTreeSet<PortId> {
    let port =
        |it: &Verdict| if let Action::Forward(port, _) = it.action { Some(port) } else { None };
    verdicts.iter().filter_map(port).collect()
}

fn loses_some(verdicts: &[Verdict]) -> bool {
    verdicts.iter().any(|verdict| matches!(verdict.action, Action::Drop(_)))
}

/// Whether its traffic leaves with these ports dead, and with any one more.
fn survives(rules: &RouterRules, rule: &PrefixRule, dead: &[PortId]) -> bool {
    let now = with_dead(rules, rule, dead);
    let is_fatal = |port| loses_some(&with_dead(rules, rule, &[dead, &[port]].concat()));
    !loses_some(&now) && !ports_of(&now).into_iter().any(is_fatal)
}

fn gap_of(rules: &RouterRules, rule: &PrefixRule, dead: &[PortId]) -> Option<Unprotected> {
    if !survives(rules, rule, &[]) {
        return Some(Unprotected::NotPlanned);
    }
    (!dead.is_empty() && !survives(rules, rule, dead)).then_some(Unprotected::BackupDown)
}

fn source_of(rule: &PrefixRule) -> &'static str {
    if rule.hitless.is_some() { "hitless policy" } else { "controller" }
}

/// The rules for other routers' prefixes, in sets that are treated alike.
fn alike(rules: &RouterRules) -> impl Iterator<Item = Vec<&PrefixRule>> {
    let mut sets = HashMap::<_, Vec<_>>::new();
    for rule in rules.prefixes.iter().filter(|rule| !rules.is_exit(rule)) {
        let is_ipv4 = rule.prefix.addr().is_ipv4();
        sets.entry((&rule.push, rule.keep_waypoints, rule.hitless, is_ipv4))
            .or_default()
            .push(rule);
    }
    sets.into_values()
}

pub(crate) fn classes(rules: &RouterRules, dead: &[PortId]) -> Vec<Class> {
    let class = |set: Vec<&PrefixRule>| {
        let ports = ports_of(&with_dead(rules, set[0], &[])).into_iter();
        let interfaces: BTreeSet<_> = ports.map(|it| &rules.ports[it.index()].interface).collect();
        Class {
            source: source_of(set[0]).into(),
            is_ipv4: set[0].prefix.addr().is_ipv4(),
            interfaces: interfaces.into_iter().cloned().collect(),
            gap: gap_of(rules, set[0], dead),
            routes: set.len() as u64,
        }
    };
    alike(rules).map(class).collect()
}

/// The prefixes that have no backup, in order, each with the reason.
pub(crate) fn unprotected(rules: &RouterRules, dead: &[PortId]) -> Vec<(IpNet, Unprotected)> {
    let of_set = |set: Vec<&PrefixRule>| {
        let gap = gap_of(rules, set[0], dead);
        set.into_iter().map_while(|rule| Some((rule.prefix, gap?))).collect::<Vec<_>>()
    };
    let mut all: Vec<_> = alike(rules).flat_map(of_set).collect();
    all.sort();
    all
}

/// How many prefixes leave by this port, and have a backup for it.
pub(crate) fn repairable_on(rules: &Rules, number: u8) -> u64 {
    let Some(port) = rules.port_numbered(number) else { return 0 };
    let is_repaired = |set: &Vec<&PrefixRule>| {
        ports_of(&with_dead(&rules.ir, set[0], &[])).contains(&port)
            && !loses_some(&with_dead(&rules.ir, set[0], &[port]))
    };
    alike(&rules.ir).filter(is_repaired).map(|set| set.len() as u64).sum()
}

/// The route of a packet from one of the router's hosts.
pub(crate) fn route(forwarding: Forwarding, heard: &dyn Heard, address: IpAddr) -> Route {
    let running = forwarding.store.running();
    let Some((rules, rule)) = running.and_then(|it| Some((it, it.ir.prefix_rule(address.into())?)))
    else {
        let hop = kernels_hop(forwarding, address);
        let gap = Unprotected::NotPlanned;
        return hop
            .map_or_else(route::none, |hop| route::by_kernel(address.into(), "kernel", hop, gap));
    };
    let hop_of = |verdict: &Verdict| match &verdict.action {
        Action::Forward(port, packet) => {
            let labels = packet.stack.iter().map(|label| label.get()).collect();
            hop_by(forwarding.ports, rules.number(*port), labels)
        }
        Action::Igp(port) => hop_by(forwarding.ports, rules.number(*port), Vec::new()),
        Action::Deliver => kernels_hop(forwarding, address),
        Action::NotOurs | Action::Drop(_) => None,
    };
    let as_backup = |verdict: &Verdict, failed: Option<PortId>| {
        let protects = Some(verdict.failover.map_or("link".into(), |it| it.to_string()));
        let stands_in_for = Vec::from_iter(failed.map(|it| rules.ir.ports[it.index()].name()));
        Some(NextHop { protects, stands_in_for, ..hop_of(verdict)? })
    };

    let healthy = with_dead(&rules.ir, rule, &[]);
    let [mut primary, mut backup] = Default::default();
    healthy.iter().filter_map(hop_of).for_each(|hop| merge(&mut primary, hop));
    let is_exit = rules.ir.is_exit(rule);
    // `None` stands for a failure of the router's own delivery to a prefix that it has.
    for failed in ports_of(&healthy).into_iter().map(Some).chain(is_exit.then_some(None)) {
        let conditions = Supposing { dead: failed.as_slice(), can_deliver: failed.is_some() };
        let repairs = verdicts(&rules.ir, rule, &conditions);
        let repairs = repairs.iter().filter(|verdict| verdict.failover.is_some());
        repairs.filter_map(|it| as_backup(it, failed)).for_each(|hop| merge(&mut backup, hop));
    }
    let gap = match is_exit {
        true => backup.is_empty().then_some(Unprotected::Attached),
        false => gap_of(&rules.ir, rule, &forwarding.dead_ports()),
    };

    for verdict in forwarding.verdicts_of_all_flows(heard, address) {
        let Some(hop) = hop_of(&verdict) else { continue };
        let is_lost =
            verdict.action == Action::Deliver && !["up", NOT_WATCHED].contains(&&*hop.state);
        let is_planned = verdict.failover.is_none() && !verdict.took_advice;
        match primary.iter_mut().find(|it| is_planned && leads_alike(it, &hop)) {
            Some(same) => same.in_use = !is_lost,
            None => {
                if let Some(hop) = as_backup(&verdict, verdict.avoided) {
                    merge(&mut backup, NextHop { in_use: true, ..hop });
                }
            }
        }
    }
    route::describe(Some(rule.prefix), source_of(rule).into(), [primary, backup], gap)
}

/// A software switch delivers to hosts that the kernel may have no route to.
fn kernels_hop(Forwarding { ports, .. }: Forwarding, address: IpAddr) -> Option<NextHop> {
    let mut hosts =
        ports.iter().filter_map(|(number, it)| Some((number, it.wanted.host.as_ref()?)));
    let of_host = hosts.find(|(_, host)| host.addresses.contains(&address)).map(|it| it.0);
    let by_port = ports.routed_to(address).or(of_host).and_then(|it| hop_by(ports, it, Vec::new()));
    by_port.or_else(|| {
        let (interface, next_hop) = ports.kernel_next_hop(address)?;
        Some(plain_hop(interface, Some(next_hop).filter(|&it| it != address), Vec::new()))
    })
}
