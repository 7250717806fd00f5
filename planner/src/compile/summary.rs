//! Figures about a plan's repairs, gathered while they are computed.

use std::collections::BTreeMap;

use crate::ir::{Hitless, LabelAction, RouterRules};
use crate::topology::Protection;
use crate::{LanCover, Repair};

/// Counts over every router, primary link and destination.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// Repaired as asked.
    pub protected: u64,
    /// Repaired around the link only, where more was asked.
    pub link_only: u64,
    pub unprotected: u64,
    /// The repairs, among both counts above, that still cross the LAN of the failed link.
    pub across_lan: u64,
    /// How many repairs have each number of segments, before folding.
    pub depths: BTreeMap<usize, u64>,
    /// The most that a repair costs, as a multiple of the path that it replaces.
    pub worst_stretch: f64,
    total_stretch: f64,
}

impl Summary {
    pub(super) fn count(&mut self, asked: Protection, repair: Option<&Repair>, primary_cost: u64) {
        let Some(repair) = repair else {
            self.unprotected += 1;
            return;
        };
        if repair.protects == asked {
            self.protected += 1;
        } else {
            self.link_only += 1;
        }
        self.across_lan += u64::from(repair.lan.is_some_and(|lan| lan != LanCover::Lan));
        *self.depths.entry(repair.segments.len()).or_default() += 1;
        let stretch = repair.cost as f64 / primary_cost as f64;
        self.total_stretch += stretch;
        self.worst_stretch = self.worst_stretch.max(stretch);
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.protected += other.protected;
        self.link_only += other.link_only;
        self.unprotected += other.unprotected;
        self.across_lan += other.across_lan;
        for (depth, count) in &other.depths {
            *self.depths.entry(*depth).or_default() += count;
        }
        self.total_stretch += other.total_stretch;
        self.worst_stretch = self.worst_stretch.max(other.worst_stretch);
    }

    pub fn mean_depth(&self) -> f64 {
        self.per_repair(
            self.depths.iter().map(|(&depth, &count)| depth as f64 * count as f64).sum(),
        )
    }

    pub fn mean_stretch(&self) -> f64 {
        self.per_repair(self.total_stretch)
    }

    fn per_repair(&self, total: f64) -> f64 {
        total / (self.protected + self.link_only).max(1) as f64
    }
}

/// How many rules one router has.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sizes {
    pub prefixes: usize,
    pub labels: usize,
    /// How many of the labels are bindings.
    pub bindings: usize,
    pub failover: usize,
    /// The hitless policies that start here.
    pub hitless: Vec<Hitless>,
}

impl Sizes {
    pub fn of(rules: &RouterRules) -> Self {
        let bindings =
            rules.labels.iter().filter(|rule| matches!(rule.action, LabelAction::Binding(_)));
        Self {
            prefixes: rules.prefixes.len(),
            labels: rules.labels.len(),
            bindings: bindings.count(),
            failover: rules.failover.len(),
            hitless: rules.hitless.iter().filter(|it| it.copies.is_some()).cloned().collect(),
        }
    }
}
