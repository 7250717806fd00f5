//! The rules that a router follows while nothing has failed.

use std::sync::Arc;

use super::anycast::Anycast;
use super::network::Network;
use crate::Label;
use crate::ir::{
    Exit, LabelAction, LabelRule, Ladder, Port, PortId, PrefixRule, RouterRules, Stack, Wire,
};
use crate::paths::{Cost, UNREACHABLE};
use crate::topology::{Protection, RouterId, Settings, Topology};

pub(super) fn rules(network: &Network, router: RouterId, ports: Vec<Port>) -> RouterRules {
    let mut labels = Vec::with_capacity(network.len() + ports.len());
    let mut prefixes = Vec::with_capacity(network.attached.iter().map(Vec::len).sum());
    let mut groups: Vec<Arc<[PortId]>> = Vec::new();
    let mut group = Vec::new();
    for to in (0..network.len()).filter(|&to| network.distances.between(router, to) < UNREACHABLE) {
        let label = network.sids.nodes[to];
        let (action, push) = if to == router {
            (LabelAction::Pop, Stack::new())
        } else {
            group.clear();
            group.extend(network.group(router, to));
            (LabelAction::Continue(share(&mut groups, &group)), Stack::from_slice(&[label]))
        };
        labels.push(LabelRule::new(label, action));
        let rule = |&prefix| PrefixRule::new(prefix, push.clone());
        prefixes.extend(network.attached[to].iter().map(rule));
    }
    for anycast in network.anycasts.iter().filter(|anycast| anycast.costs[router] < UNREACHABLE) {
        let (label, group) = (anycast.set.sid, network.anycast_group(router, anycast));
        let action = match group[..] {
            [] => LabelAction::Pop,
            _ => LabelAction::Continue(share(&mut groups, &group)),
        };
        labels.push(LabelRule {
            fallback: fallback(network, router, anycast),
            ..LabelRule::new(label, action)
        });
        let push = Stack::from_slice(&[label]);
        let rule = |&prefix| PrefixRule::new(prefix, push.clone());
        prefixes.extend(anycast.prefixes.iter().map(rule));
    }
    labels.extend(network.distances.graph.edges(router).iter().map(|edge| {
        let action = LabelAction::Adjacency { port: edge.port, backup: None };
        LabelRule::new(network.sids.adjacency(router, edge.port), action)
    }));

    let settings = &network.topology.settings;
    RouterRules {
        name: network.topology.routers[router].name.clone(),
        system_id: None,
        sid: network.sids.nodes[router],
        addresses: Topology::loopbacks(router).to_vec(),
        ladder: ladder(settings),
        probes: settings.probes.unwrap_or_default(),
        ports,
        prefixes,
        labels,
        failover: Vec::new(),
        groups: Vec::new(),
        wire: Wire::Own,
        hitless: Vec::new(),
    }
}

/// An exit that delivers the traffic itself falls back on the nearest other exit. One that sends
/// the traffic to a better exit falls back on itself.
fn fallback(network: &Network, router: RouterId, anycast: &Anycast) -> Option<Label> {
    if !anycast.has_exit(router) || !network.topology.settings.protect.has_repairs() {
        return None;
    }
    if network.anycast_hops(router, anycast).next().is_some() {
        return Some(network.sids.nodes[router]);
    }
    let others = anycast.set.exits.iter().filter(|exit| exit.router != router);
    let cost =
        |exit: &Exit| network.distances.between(router, exit.router) + Cost::from(exit.metric);
    let nearest = others.min_by_key(|exit| cost(exit)).filter(|exit| cost(exit) < UNREACHABLE);
    nearest.map(|exit| network.sids.nodes[exit.router])
}

fn ladder(settings: &Settings) -> Ladder {
    match settings.protect {
        Protection::None => Ladder::default(),
        protect => Ladder {
            igp: protect == Protection::Igp || settings.igp != Some(false),
            failure_messages: settings.failure_messages,
            cut_u_turns: settings.cut_u_turns,
        },
    }
}

/// Most of a router's rules repeat a few lists, so the latest ones are kept once and shared.
pub(super) fn share<T: Clone + PartialEq>(known: &mut Vec<Arc<[T]>>, list: &[T]) -> Arc<[T]> {
    const REMEMBERED: usize = 32;
    if let Some(shared) = known.iter().rev().take(REMEMBERED).find(|shared| ***shared == *list) {
        return Arc::clone(shared);
    }
    known.push(list.into());
    Arc::clone(&known[known.len() - 1])
}
