//! What every part of the planning reads, and the primary rules that follow from it.

use std::sync::Arc;

use ipnet::IpNet;

use super::anycast::Anycast;
use super::sids::Sids;
use crate::Depth;
use crate::ir::{
    LabelAction, LabelRule, Ladder, MAX_NEXT_HOPS, PlanLink, Port, PortId, PrefixRule, RouterRules,
    Stack, Wire,
};
use crate::paths::{Distances, Edge, Repairer, RiskGroups, UNREACHABLE};
use crate::topology::{LinkId, Protection, RouterId, Topology};

pub(super) struct Network<'a> {
    pub topology: &'a Topology,
    pub distances: Distances,
    pub groups: RiskGroups<'a>,
    pub links: &'a [PlanLink],
    pub sids: Sids,
    /// By router: the prefixes that it alone has.
    pub attached: Vec<Vec<IpNet>>,
    pub anycasts: Vec<Anycast>,
    /// The routers whose stacks are bounded more tightly than the network's.
    pub shallow: Vec<(RouterId, Depth)>,
    pub has_links_down: bool,
}

impl Network<'_> {
    pub(super) fn len(&self) -> usize {
        self.topology.routers.len()
    }

    pub(super) fn repairer(&self, router: RouterId, edge: &Edge) -> Repairer<'_> {
        Repairer::new(&self.distances, &self.groups, self.topology.settings.protect, router, edge)
    }

    pub(super) fn destinations_behind(
        &self,
        router: RouterId,
        edge: &Edge,
    ) -> impl Iterator<Item = RouterId> {
        (0..self.len()).filter(move |&to| self.distances.is_primary(router, edge, to))
    }

    /// The port by which `router` meets `link`, and the router at the other end.
    pub(super) fn across(&self, router: RouterId, link: LinkId) -> (PortId, RouterId) {
        let link = &self.links[link];
        let near = usize::from(link.routers[1] == router);
        (link.ports[near], link.routers[1 - near])
    }

    /// The equal-cost ports that carry traffic from `router` to `destination`.
    pub(super) fn group(
        &self,
        router: RouterId,
        destination: RouterId,
    ) -> impl Iterator<Item = PortId> {
        self.distances.next_hops(router, destination).map(|edge| edge.port).take(MAX_NEXT_HOPS)
    }

    pub(super) fn primary_rules(&self, router: RouterId, ports: Vec<Port>) -> RouterRules {
        let mut labels = Vec::with_capacity(self.len() + ports.len());
        let mut prefixes = Vec::with_capacity(self.attached.iter().map(Vec::len).sum());
        let mut groups: Vec<Arc<[PortId]>> = Vec::new();
        let mut group = Vec::new();
        for to in (0..self.len()).filter(|&to| self.distances.between(router, to) < UNREACHABLE) {
            let label = self.sids.nodes[to];
            let (action, push) = if to == router {
                (LabelAction::Pop, Stack::new())
            } else {
                group.clear();
                group.extend(self.group(router, to));
                (LabelAction::Continue(share(&mut groups, &group)), Stack::from_slice(&[label]))
            };
            labels.push(LabelRule::new(label, action));
            let rule = |&prefix| PrefixRule::new(prefix, push.clone());
            prefixes.extend(self.attached[to].iter().map(rule));
        }
        for anycast in self.anycasts.iter().filter(|anycast| anycast.costs[router] < UNREACHABLE) {
            let (label, group) = (anycast.set.sid, self.anycast_group(router, anycast));
            let action = match group[..] {
                [] => LabelAction::Pop,
                _ => LabelAction::Continue(share(&mut groups, &group)),
            };
            labels.push(LabelRule {
                fallback: self.fallback(router, anycast),
                ..LabelRule::new(label, action)
            });
            let push = Stack::from_slice(&[label]);
            let rule = |&prefix| PrefixRule::new(prefix, push.clone());
            prefixes.extend(anycast.prefixes.iter().map(rule));
        }
        labels.extend(self.distances.graph.edges(router).iter().map(|edge| {
            let action = LabelAction::Adjacency { port: edge.port, backup: None };
            LabelRule::new(self.sids.adjacency(router, edge.port), action)
        }));

        let settings = &self.topology.settings;
        let ladder = match settings.protect {
            Protection::None => Ladder::default(),
            protect => Ladder {
                igp: protect == Protection::Igp || settings.igp != Some(false),
                failure_messages: settings.failure_messages,
                cut_u_turns: settings.cut_u_turns,
            },
        };
        RouterRules {
            name: self.topology.routers[router].name.clone(),
            system_id: None,
            sid: self.sids.nodes[router],
            addresses: Topology::loopbacks(router).to_vec(),
            ladder,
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
