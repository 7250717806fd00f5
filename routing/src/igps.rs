//! Each link-state protocol's database and plan, and the one plan that they make together.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::{self, RouterPaths, Unplannable, plan_paths};
use sidestep_planner::topology::Protection;

use crate::Protocol;

#[derive(Default)]
struct Igp {
    databases: Vec<Database>,
    /// The neighbours that it was last planned with.
    neighbours: Vec<standard::Neighbour>,
    plan: Option<RouterPaths>,
}

#[derive(Default)]
pub(crate) struct Igps {
    by_protocol: BTreeMap<Protocol, Igp>,
    /// The levels and areas of them all.
    pub databases: Arc<[Database]>,
}

impl Igps {
    /// Returns whether the plan has changed. After an error, the last plan stays.
    pub(crate) fn hear(
        &mut self,
        protocol: Protocol,
        neighbours: Vec<standard::Neighbour>,
        databases: Option<Vec<Database>>,
        protect: Protection,
    ) -> Result<bool, Unplannable> {
        let igp = self.by_protocol.entry(protocol).or_default();
        if databases.is_none() && neighbours == igp.neighbours {
            return Ok(false);
        }
        let has_new_databases = databases.is_some();
        if let Some(databases) = databases {
            igp.databases = databases;
        }
        igp.neighbours = neighbours;
        // A daemon that runs with no configuration has an empty database.
        let is_idle = igp.databases.iter().all(|it| it.nodes.is_empty());
        let plan = (!is_idle).then(|| plan_paths(&igp.databases, &igp.neighbours, protect));
        let outcome = plan.transpose().map(|plan| {
            let has_changed = plan != igp.plan;
            igp.plan = plan;
            has_changed
        });
        if has_new_databases {
            let all = self.by_protocol.values().flat_map(|igp| &igp.databases);
            self.databases = all.cloned().collect();
        }
        outcome
    }

    /// Where two protocols have a prefix, the one that zebra prefers by default gives its paths. If
    /// the kernel has the other's route, the first hops differ, and those paths are not used.
    pub(crate) fn merged_plan(&self) -> Option<RouterPaths> {
        let mut plans = self.by_protocol.values().filter_map(|igp| igp.plan.as_ref());
        let first = plans.next()?.clone();
        Some(plans.fold(first, merge))
    }
}

fn merge(mut all: RouterPaths, next: &RouterPaths) -> RouterPaths {
    for (prefix, paths) in &next.prefixes {
        if !all.prefixes.contains_key(prefix) && !all.own_prefixes.contains(prefix) {
            all.prefixes.insert(*prefix, paths.clone());
            all.prefix_labels.extend(next.prefix_labels.get_key_value(prefix));
        }
    }
    for prefix in next.own_prefixes.iter().filter(|it| !all.prefixes.contains_key(it)) {
        all.own_prefixes.insert(*prefix);
        all.prefix_labels.extend(next.prefix_labels.get_key_value(prefix));
    }
    for (label, paths) in &next.labels {
        all.labels.entry(*label).or_insert_with(|| paths.clone());
    }
    all.own_labels.extend(&next.own_labels);
    all.linked.extend(&next.linked);
    for address in &next.addresses {
        if all.addresses.iter().all(|known| known.is_ipv4() != address.is_ipv4()) {
            all.addresses.push(*address);
        }
    }
    all.probe_labels.resize(all.probe_labels.len().max(next.probe_labels.len()), None);
    for (known, label) in all.probe_labels.iter_mut().zip(&next.probe_labels) {
        *known = known.or(*label);
    }
    all
}
