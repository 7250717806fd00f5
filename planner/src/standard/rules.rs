//! Writes a router's paths in the rule IR, for `show` and `verify`.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Neighbour, NextHop, Paths, RouterPaths};
use crate::Label;
use crate::ir::{
    Alternative, Failover, Group, GroupFailover, LabelAction, LabelRule, Ladder, MAX_ALTERNATIVES,
    MAX_NEXT_HOPS, PrefixRule, RouterRules, Stack, Swaps, Wire,
};
use crate::topology::{Probes, Protection};

impl RouterPaths {
    /// The rules have a port for each neighbour, in their order.
    ///
    /// A prefix or a label that has paths follows them, even if it is listed as the router's own.
    pub fn to_rules(&self, neighbours: &[Neighbour], probes: Probes) -> RouterRules {
        let (prefixes, groups) = self.prefix_rules();
        let mut rules = RouterRules {
            name: self.name.clone(),
            system_id: Some(self.system_id.clone()).filter(|id| !id.is_empty()),
            sid: self.sid,
            addresses: self.addresses.clone(),
            ladder: Ladder::default(),
            probes,
            ports: neighbours.iter().enumerate().map(|(index, it)| it.port(index)).collect(),
            prefixes,
            labels: self.label_rules(),
            failover: self.labels.iter().flat_map(|(&label, it)| it.failover_of(label)).collect(),
            groups,
            wire: Wire::Standard,
            hitless: Vec::new(),
        };
        rules.sort();
        rules
    }

    fn prefix_rules(&self) -> (Vec<PrefixRule>, Vec<Group>) {
        let own = self.own_prefixes.iter().map(|&net| (net, PrefixRule::new(net, Stack::new())));
        let mut rules: BTreeMap<_, _> = own.collect();
        let (mut groups, mut ids) = (Vec::new(), FxHashMap::default());
        for (&net, paths) in &self.prefixes {
            let goes_alike = |label: &Label| self.labels.get(label) == Some(paths);
            let label = self.prefix_labels.get(&net).copied().filter(goes_alike);
            let mut rule = PrefixRule::new(net, Stack::from_iter(label));
            if label.is_none() {
                let id = ids.entry(paths).or_insert_with(|| {
                    let id = groups.len() as u32;
                    groups.push(paths.group(id));
                    id
                });
                rule.group = Some(*id);
            }
            rules.insert(net, rule);
        }
        (rules.into_values().collect(), groups)
    }

    fn label_rules(&self) -> Vec<LabelRule> {
        let of_prefixes: FxHashSet<_> = self.prefix_labels.values().collect();
        let own = self.own_labels.iter().filter(|label| !self.labels.contains_key(label));
        let own = own.map(|&label| LabelRule::new(label, LabelAction::Pop));
        let others = self.labels.iter().filter_map(|(&label, paths)| match &paths.primaries[..] {
            [] => None,
            [hop] if *hop == NextHop::popping(hop.port) && !of_prefixes.contains(&label) => {
                Some(LabelRule::new(label, LabelAction::Adjacency { port: hop.port, backup: None }))
            }
            hops => {
                let swaps: Swaps =
                    hops.iter().take(MAX_NEXT_HOPS).map(|it| it.with_weight(1)).collect();
                let action = LabelAction::Continue(swaps.iter().map(|swap| swap.port).collect());
                Some(LabelRule { swaps: Some(Box::new(swaps)), ..LabelRule::new(label, action) })
            }
        });
        own.chain(others).collect()
    }
}

impl Paths {
    fn group(&self, id: u32) -> Group {
        let next_hops = self.primaries.iter().map(|hop| hop.with_weight(1)).collect();
        Group { id, next_hops, failover: self.failover().collect() }
    }

    fn failover_of(&self, label: Label) -> impl Iterator<Item = Failover> {
        self.failover().map(move |GroupFailover { port, protects, alternatives }| Failover {
            port,
            label,
            protects,
            alternatives,
        })
    }

    /// The other primaries share a dead port's traffic. The backups follow them, in order.
    fn failover(&self) -> impl Iterator<Item = GroupFailover> {
        let ports: BTreeSet<_> = self.primaries.iter().map(|hop| hop.port).collect();
        ports.into_iter().filter_map(|port| {
            let siblings = self.primaries.iter().filter(|hop| hop.port != port);
            let mut alternatives: Vec<_> =
                siblings.take(MAX_NEXT_HOPS).map(|hop| hop.with_weight(1)).collect();
            let mut backups = self.backups.iter().filter(|it| it.failed == port).peekable();
            let protects = backups.peek().map_or(Protection::Link, |backup| backup.protects);
            for backup in backups.take(MAX_ALTERNATIVES - alternatives.len()) {
                alternatives.push(backup.next_hop.with_weight(alternatives.is_empty().into()));
            }
            let entry = GroupFailover { port, protects, alternatives: alternatives.into() };
            (!entry.alternatives.is_empty()).then_some(entry)
        })
    }
}

impl NextHop {
    fn with_weight(&self, weight: u8) -> Alternative {
        let Self { port, needs_last_label, .. } = *self;
        Alternative { port, labels: self.labels.clone(), weight, needs_last_label }
    }
}
