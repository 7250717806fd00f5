//! Counts the next hops of all levels that have a backup, and those that have none.

use std::collections::BTreeMap;

use crate::standard::RouterPaths;
use crate::topology::{LinkId, Protection};

/// There is one case for each router, prefix and next hop.
#[derive(Debug, Default)]
pub struct Coverage {
    /// Another equal-cost next hop takes over, or a backup of the kind that was asked for.
    pub protected: u64,
    /// The backup avoids only the link, where more was asked.
    pub link_only: u64,
    pub unprotected: BTreeMap<LinkId, usize>,
    /// How many backups push each number of labels.
    pub depths: BTreeMap<usize, u64>,
}

impl Coverage {
    /// `links` has the link of each of the router's ports.
    pub(super) fn of(router: &RouterPaths, links: &[LinkId], asked: Protection) -> Self {
        let mut coverage = Self::default();
        for paths in router.prefixes.values() {
            for primary in &paths.primaries {
                match paths.backups.iter().find(|backup| backup.failed == primary.port) {
                    _ if paths.primaries.len() > 1 => coverage.protected += 1,
                    Some(backup) => {
                        let is_as_asked = backup.protects == asked;
                        coverage.protected += u64::from(is_as_asked);
                        coverage.link_only += u64::from(!is_as_asked);
                        *coverage.depths.entry(backup.next_hop.labels.len()).or_default() += 1;
                    }
                    None => {
                        *coverage.unprotected.entry(links[primary.port.index()]).or_default() += 1;
                    }
                }
            }
        }
        coverage
    }

    pub(super) fn add(&mut self, other: Self) {
        self.protected += other.protected;
        self.link_only += other.link_only;
        for (link, cases) in other.unprotected {
            *self.unprotected.entry(link).or_default() += cases;
        }
        for (depth, backups) in other.depths {
            *self.depths.entry(depth).or_default() += backups;
        }
    }

    pub fn mean_depth(&self) -> f64 {
        let labels: u64 = self.depths.iter().map(|(&depth, backups)| depth as u64 * backups).sum();
        labels as f64 / self.depths.values().sum::<u64>().max(1) as f64
    }
}
