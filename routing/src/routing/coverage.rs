//! How many routes have a backup, and why the others have none.

use std::collections::{BTreeMap, HashMap};

use ipnet::IpNet;

use super::Routing;
use crate::Unprotected;
use crate::groups::Group;
use crate::kernel::Key;

/// Of the prefixes that lead to a neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub routes: usize,
    pub protected: usize,
}

/// Prefixes that lack a backup for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub first: IpNet,
    pub count: usize,
}

impl Routing {
    fn gap_of(&self, group: &Group) -> Option<Unprotected> {
        let reason = group.backups.as_ref().err().copied();
        reason.or((!self.is_complete()).then_some(Unprotected::NoRoom))
    }

    /// It looks only at the groups.
    pub fn coverage(&self) -> Coverage {
        let mut coverage =
            Coverage { routes: self.table.gap_count() + self.left_out.len(), protected: 0 };
        for (_, record) in self.groups.iter() {
            coverage.routes += record.counts.prefixes;
            coverage.protected +=
                record.counts.prefixes * usize::from(self.gap_of(&record.group).is_none());
        }
        coverage
    }

    /// The prefixes that lead to a neighbour and have no backup.
    pub fn unprotected(&self) -> impl Iterator<Item = (IpNet, Unprotected)> {
        let of_groups =
            self.groups.iter().filter_map(|(id, it)| Some((id, self.gap_of(&it.group)?)));
        let of_groups: HashMap<_, _> = of_groups.collect();
        let installed = self.table.iter().filter_map(move |(key, installed)| {
            Some((key, installed.gap.or_else(|| of_groups.get(&installed.group()?).copied())?))
        });
        let left_out = self.left_out.keys().map(|key| (key, Unprotected::NoRoom));
        installed.chain(left_out).filter_map(|(key, reason)| match key {
            Key::Prefix { prefix, .. } => Some((prefix, reason)),
            Key::Label(_) => None,
        })
    }

    pub fn gaps(&self) -> BTreeMap<Unprotected, Gap> {
        let mut gaps = BTreeMap::new();
        for (prefix, reason) in self.unprotected() {
            let gap = gaps.entry(reason).or_insert(Gap { first: prefix, count: 0 });
            (gap.first, gap.count) = (gap.first.min(prefix), gap.count + 1);
        }
        gaps
    }
}
