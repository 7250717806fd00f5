//! One failover entry while it is being balanced: its backups, and who takes which.

use smallvec::SmallVec;

use super::routes::Backup;
use crate::ir::{MAX_BACKUPS, PortId};
use crate::load::Lane;
use crate::paths::Obstacle;
use crate::topology::RouterId;

/// An aggregate is divided into this many units. It moves in whole units, which become the weights,
/// so nothing is lost to rounding.
pub(super) const UNITS: u8 = 240;

pub(crate) struct Entry {
    pub router: RouterId,
    pub port: PortId,
    pub destination: RouterId,
    pub(super) obstacle: Obstacle,
    /// The alternatives of the unbalanced entry come first, in their order.
    pub backups: Vec<Backup>,
    /// How many alternatives the unbalanced entry has.
    pub(super) unbalanced: usize,
    pub(super) parts: Vec<Part>,
    /// Backups to install although nothing takes them yet.
    pub(super) standby: Vec<usize>,
}

/// A declared flow, or all other traffic of an entry.
#[derive(Clone, PartialEq)]
pub(super) struct Part {
    pub flow: Option<usize>,
    pub rate: f64,
    /// The backups that it takes, with the units on each. A flow is one unit.
    pub units: SmallVec<[(usize, u8); 2]>,
}

impl Part {
    pub(super) fn unit_rate(&self) -> f64 {
        self.rate / self.units.iter().map(|&(_, units)| f64::from(units)).sum::<f64>()
    }

    pub(super) fn units_on(&self, backup: usize) -> Option<u8> {
        self.units.iter().find(|(taken, _)| *taken == backup).map(|&(_, units)| units)
    }

    pub(super) fn put(&mut self, backup: usize, count: u8) {
        match self.units.iter_mut().find(|(taken, _)| *taken == backup) {
            Some((_, units)) => *units += count,
            None => self.units.push((backup, count)),
        }
    }

    pub(super) fn shift(&mut self, from: usize, to: usize, count: u8) {
        self.units.retain(|(backup, units)| {
            *units -= if *backup == from { count } else { 0 };
            *units > 0
        });
        self.put(to, count);
    }

    /// The share of this part that each lane of a backup may get. A flow is not split by equal-cost
    /// next hops but hashed onto one, so each branch must have room for all of it.
    pub(super) fn footprint<'b>(
        &self,
        backup: &'b Backup,
    ) -> impl Iterator<Item = (Lane, f64)> + use<'b> {
        let least = if self.flow.is_some() { 1.0 } else { 0.0 };
        backup.shares.iter().map(move |&(lane, share)| (lane, share.max(least)))
    }
}

impl Entry {
    /// All the traffic that it repairs.
    pub(super) fn rate(&self) -> f64 {
        self.parts.iter().map(|part| part.rate).sum()
    }

    /// The position of a backup, which is added if it is new.
    pub(super) fn offer(&mut self, backup: Backup) -> usize {
        let same = |known: &Backup| known.via == backup.via && known.segments == backup.segments;
        self.backups.iter().position(same).unwrap_or_else(|| {
            self.backups.push(backup);
            self.backups.len() - 1
        })
    }

    /// The backups that some part takes, without repeats.
    pub(super) fn in_use(&self) -> SmallVec<[usize; MAX_BACKUPS]> {
        let mut used = SmallVec::new();
        for &(backup, _) in self.parts.iter().flat_map(|part| &part.units) {
            if !used.contains(&backup) {
                used.push(backup);
            }
        }
        used
    }

    /// How many parts take a backup.
    pub(super) fn takers(&self, backup: usize) -> usize {
        self.parts.iter().flat_map(|part| &part.units).filter(|(at, _)| *at == backup).count()
    }

    /// Adds `sign` times its traffic to `load`, split as the interpreter splits it.
    pub(super) fn add_to(&self, load: &mut [f64], sign: f64) {
        for part in &self.parts {
            for &(backup, units) in &part.units {
                let rate = sign * part.unit_rate() * f64::from(units);
                for &(lane, share) in &self.backups[backup].shares {
                    load[lane] += rate * share;
                }
            }
        }
    }

    /// The backups to install, in order, with their weights. Those that flows take come first,
    /// within reach of a tag, and the unbalanced alternatives that nothing takes come last.
    pub(crate) fn alternatives(&self) -> Vec<(usize, u8)> {
        let mut rates = vec![0.0; self.backups.len()];
        let mut weights = vec![0; self.backups.len()];
        for part in &self.parts {
            for &(backup, units) in &part.units {
                match part.flow {
                    Some(_) => rates[backup] += part.rate,
                    None => weights[backup] = units,
                }
            }
        }
        if weights.iter().all(|&weight| weight == 0) {
            // Undeclared traffic has no better guide than where the flows went.
            let most = rates.iter().copied().fold(0.0, f64::max);
            weights = rates.iter().map(|rate| (rate / most * 16.0).ceil() as u8).collect();
        }
        let divisor = weights.iter().copied().fold(0, greatest_common_divisor).max(1);

        let mut order = self.in_use().to_vec();
        order.sort_by_key(|&backup| (rates[backup] == 0.0, backup));
        for backup in self.standby.iter().copied().chain(0..self.unbalanced) {
            if !order.contains(&backup) {
                order.push(backup);
            }
        }
        order.into_iter().map(|backup| (backup, weights[backup] / divisor)).collect()
    }

    /// Each declared flow, and the backup that it takes.
    pub(crate) fn flows(&self) -> impl Iterator<Item = (usize, usize)> {
        self.parts.iter().filter_map(|part| Some((part.flow?, part.units.first()?.0)))
    }
}

fn greatest_common_divisor(a: u8, b: u8) -> u8 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
