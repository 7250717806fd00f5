//! What a verification found.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::family::Family;
use super::scenario::Scenario;
use super::state::Fate;
use super::{Failures, Path};
use crate::paths::Cost;

/// Faults beyond this many are counted but not traced.
const TRACED_FAULTS: usize = 10;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Source and destination pairs, each with all its equal-cost branches.
    pub pairs: u64,
    /// The deepest stack seen on any link.
    pub deepest: usize,
    pub rows: Vec<Tally>,
    /// Sets of links that work and are suspect, under which every packet must arrive.
    pub suspect: Option<Tally>,
    /// The failures that hitless policies claim to hide, where they meet one of the two copies.
    pub hitless: Option<Tally>,
    pub fault_count: u64,
    /// The first few faults.
    pub faults: Vec<Fault>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fault {
    pub kind: FaultKind,
    pub destination: IpNet,
    pub failures: Failures,
    pub path: Path,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FaultKind {
    Loop,
    /// Dropped, though the plan claims to get it through.
    Drop,
    ExcessDepth,
    /// Left to the IGP, though the plan claims a repair.
    Unrepaired,
    /// Delivered by the wrong router.
    Misdelivery,
    /// Some router pushes for a prefix that none delivers.
    NoOwner,
    /// The egress of a hitless policy would deliver both copies.
    Duplicate,
    /// A copy has equal-cost branches, which may lead it onto the other's path.
    StrayCopy,
}

/// The cases of one kind of failure. A case is a source and destination whose traffic meets it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tally {
    pub name: String,
    /// Sets of failures tried, of how many there are.
    pub tried: u64,
    pub possible: u128,
    pub repaired: u64,
    pub left_to_igp: u64,
    /// No path is left.
    pub cut_off: u64,
    /// A path is left, but the ladder does not find it.
    pub dropped: u64,
    pub looping: u64,
    /// The stretch of the first packet.
    pub stretch: Stretch,
    /// The stretch once routers have cut their U-turns.
    pub settled_stretch: Stretch,
}

/// By how much the path taken costs more than the best one left. It counts the cases at each
/// excess.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stretch(BTreeMap<Cost, u64>);

impl Stretch {
    pub fn cases(&self) -> u64 {
        self.0.values().sum()
    }

    pub fn mean(&self) -> f64 {
        let total: f64 = self.0.iter().map(|(&excess, &cases)| excess as f64 * cases as f64).sum();
        total / self.cases().max(1) as f64
    }

    pub fn share_without(&self) -> f64 {
        self.0.get(&0).copied().unwrap_or(0) as f64 / self.cases().max(1) as f64
    }

    /// The least excess that at least this share of the cases stay within.
    pub fn within(&self, share: f64) -> u64 {
        let mut left = self.cases() as f64 * share;
        let reaches = |(_, cases): &(&Cost, &u64)| {
            left -= **cases as f64;
            left <= 0.0
        };
        self.0.iter().find(reaches).map_or(0, |(&excess, _)| excess)
    }

    fn add(&mut self, excess: Cost, cases: u64) {
        *self.0.entry(excess).or_default() += cases;
    }

    fn merge(&mut self, other: Self) {
        for (excess, cases) in other.0 {
            self.add(excess, cases);
        }
    }
}

impl Tally {
    pub fn cases(&self) -> u64 {
        self.repaired + self.left_to_igp + self.cut_off + self.dropped + self.looping
    }

    pub fn is_exhaustive(&self) -> bool {
        u128::from(self.tried) == self.possible
    }

    pub(super) fn count(
        &mut self,
        connected: bool,
        first: &Fate,
        settled: &Fate,
        shortest: Option<Cost>,
    ) {
        let lost = |fate: &Fate| fate.dropped || fate.misdelivered;
        if first.loops || settled.loops {
            self.looping += 1;
        } else if !connected {
            self.cut_off += 1;
        } else if lost(settled) {
            self.dropped += 1;
        } else {
            if first.uses_igp {
                self.left_to_igp += 1;
            } else {
                self.repaired += 1;
            }
            if let Some(shortest) = shortest.filter(|_| !lost(first)) {
                self.stretch.add(first.cost.saturating_sub(shortest), 1);
                self.settled_stretch.add(settled.cost.saturating_sub(shortest), 1);
            }
        }
    }

    fn merge(&mut self, other: Self) {
        self.repaired += other.repaired;
        self.left_to_igp += other.left_to_igp;
        self.cut_off += other.cut_off;
        self.dropped += other.dropped;
        self.looping += other.looping;
        self.stretch.merge(other.stretch);
        self.settled_stretch.merge(other.settled_stretch);
    }
}

impl Fault {
    pub(super) fn new(
        kind: FaultKind,
        destination: IpNet,
        scenario: &Scenario,
        path: Path,
    ) -> Self {
        Self { kind, destination, failures: scenario.failures(), path }
    }
}

impl Report {
    pub(super) fn new(families: &[Family]) -> Self {
        let row = |family: &Family| Tally {
            name: family.name.clone(),
            tried: family.scenarios.len() as u64,
            possible: family.possible,
            ..Tally::default()
        };
        Self {
            pairs: 0,
            deepest: 0,
            rows: families.iter().map(row).collect(),
            suspect: None,
            hitless: None,
            fault_count: 0,
            faults: Vec::new(),
        }
    }

    pub(super) fn fault(&mut self, traced: impl FnOnce() -> Fault) {
        self.fault_count += 1;
        if self.faults.len() < TRACED_FAULTS {
            self.faults.push(traced());
        }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.pairs += other.pairs;
        self.deepest = self.deepest.max(other.deepest);
        self.rows.iter_mut().zip(other.rows).for_each(|(ours, theirs)| ours.merge(theirs));
        self.fault_count += other.fault_count;
        self.faults.extend(other.faults);
        self.faults.truncate(TRACED_FAULTS);
        self
    }
}
