//! The difference between two versions of one router's rules.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Failover, Group, IrError, LabelRule, PortId, PrefixRule, RouterRules};
use crate::Label;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delta {
    /// The router as it should be, with only the rules that are new or changed.
    set: RouterRules,
    remove_prefixes: Vec<IpNet>,
    remove_labels: Vec<Label>,
    remove_failover: Vec<(PortId, Label)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    remove_groups: Vec<u32>,
}

/// The rules of `new` that `old` lacks, and the keys that only `old` has.
fn compare<T: Clone + PartialEq, K: Ord>(
    old: &[T],
    new: &[T],
    key: impl Fn(&T) -> K,
) -> (Vec<T>, Vec<K>) {
    let find = |table: &[T], rule: &T| table.binary_search_by_key(&key(rule), &key).ok();
    let set = new.iter().filter(|rule| find(old, rule).is_none_or(|at| old[at] != **rule));
    let removed = old.iter().filter(|rule| find(new, rule).is_none());
    (set.cloned().collect(), removed.map(&key).collect())
}

fn merge<T: Clone, K: Ord>(old: &[T], set: &mut Vec<T>, remove: &[K], key: impl Fn(&T) -> K) {
    let mut table: BTreeMap<K, T> = old.iter().map(|rule| (key(rule), rule.clone())).collect();
    for key in remove {
        table.remove(key);
    }
    table.extend(set.drain(..).map(|rule| (key(&rule), rule)));
    set.extend(table.into_values());
}

/// A router's tables, which are all empty if it has no rules yet.
#[derive(Default)]
struct Tables<'a> {
    prefixes: &'a [PrefixRule],
    labels: &'a [LabelRule],
    failover: &'a [Failover],
    groups: &'a [Group],
}

impl<'a> Tables<'a> {
    fn of(rules: Option<&'a RouterRules>) -> Self {
        let Some(RouterRules { prefixes, labels, failover, groups, .. }) = rules else {
            return Self::default();
        };
        Self { prefixes, labels, failover, groups }
    }
}

impl Delta {
    pub fn between(old: Option<&RouterRules>, new: &RouterRules) -> Self {
        let old = Tables::of(old);
        let (prefixes, remove_prefixes) = compare(old.prefixes, &new.prefixes, |rule| rule.prefix);
        let (labels, remove_labels) = compare(old.labels, &new.labels, |rule| rule.label);
        let (failover, remove_failover) =
            compare(old.failover, &new.failover, |e| (e.port, e.label));
        let (groups, remove_groups) = compare(old.groups, &new.groups, |group| group.id);
        let set = RouterRules {
            name: new.name.clone(),
            system_id: new.system_id.clone(),
            addresses: new.addresses.clone(),
            ports: new.ports.clone(),
            hitless: new.hitless.clone(),
            prefixes,
            labels,
            failover,
            groups,
            ..*new
        };
        Self { set, remove_prefixes, remove_labels, remove_failover, remove_groups }
    }

    pub fn apply(self, old: Option<&RouterRules>) -> Result<RouterRules, IrError> {
        let (old, mut new) = (Tables::of(old), self.set);
        merge(old.prefixes, &mut new.prefixes, &self.remove_prefixes, |rule| rule.prefix);
        merge(old.labels, &mut new.labels, &self.remove_labels, |rule| rule.label);
        merge(old.failover, &mut new.failover, &self.remove_failover, |e| (e.port, e.label));
        merge(old.groups, &mut new.groups, &self.remove_groups, |group| group.id);
        new.check()?;
        Ok(new)
    }

    /// How many rules it sets or removes.
    pub fn changes(&self) -> usize {
        let removed = self.remove_prefixes.len() + self.remove_labels.len();
        self.set.rule_count() + removed + self.remove_failover.len() + self.remove_groups.len()
    }
}
