//! The published method: link-disjoint backups, chosen for each hop alone.

use super::entry::{Entry, UNITS};
use super::routes::{Backup, Routes};
use crate::load::Capacities;
use crate::topology::Balance;

/// Every subset of the disjoint paths is tried, so only this many of the shortest paths are
/// considered.
const MOST_PATHS: usize = 10;
/// The paper places whole flows. An aggregate is placed as this many equal ones.
const PIECES: u8 = 16;

/// `before` is the load with nothing failed: neither end knows what the failure takes away, nor
/// what the other end does.
pub(super) fn solve(
    routes: &Routes,
    capacities: &Capacities,
    settings: &Balance,
    before: &[f64],
    entries: &mut [Entry],
) {
    entries.sort_by(|a, b| a.router.cmp(&b.router).then(b.rate().total_cmp(&a.rate())));
    for end in entries.chunk_by_mut(|a, b| a.router == b.router) {
        let lanes = before.iter().enumerate();
        let mut spare: Vec<f64> = lanes.map(|(lane, load)| capacities.of(lane) - load).collect();
        for entry in end {
            let paths = routes.disjoint(entry.router, entry.destination, &entry.obstacle);
            let paths = paths.take(MOST_PATHS).collect();
            let chosen = choose(paths, &spare, settings.gamma * entry.rate(), settings.k);
            entry.standby = chosen.into_iter().map(|backup| entry.offer(backup)).collect();
            assign(entry, &mut spare, settings.alpha);
        }
    }
}

fn spare_on(backup: &Backup, spare: &[f64]) -> f64 {
    backup.shares.iter().map(|&(lane, _)| spare[lane]).fold(f64::INFINITY, f64::min)
}

/// Chooses at most `k` paths that together have `wanted` to spare, with the fewest hops. If no set
/// has that much, it chooses the one that lacks the least.
fn choose(paths: Vec<Backup>, spare: &[f64], wanted: f64, k: u8) -> Vec<Backup> {
    let spares: Vec<f64> = paths.iter().map(|path| spare_on(path, spare).max(0.0)).collect();
    let rank = |set: u32| {
        let members = (0..paths.len()).filter(|path| set >> path & 1 == 1);
        let missing = wanted - members.clone().map(|path| spares[path]).sum::<f64>();
        (missing.max(0.0), members.map(|path| paths[path].shares.len()).sum::<usize>(), set)
    };
    let sets = (1_u32..1 << paths.len()).filter(|set| set.count_ones() <= k.into());
    let best = sets.map(rank).min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let set = best.map_or(0, |(_, _, set)| set);
    paths.into_iter().zip(0..).filter(|(_, at)| set >> at & 1 == 1).map(|(path, _)| path).collect()
}

fn assign(entry: &mut Entry, spare: &mut [f64], alpha: f64) {
    let Entry { parts, backups, standby, .. } = entry;
    if standby.is_empty() {
        return;
    }
    let mut pieces = Vec::new();
    for (index, part) in parts.iter_mut().enumerate() {
        let (count, units) = if part.flow.is_some() { (1, 1) } else { (PIECES, UNITS / PIECES) };
        pieces.extend((0..count).map(|_| (index, units, part.rate / f64::from(count))));
        part.units.clear();
    }
    pieces.sort_by(|a, b| b.2.total_cmp(&a.2));
    for (part, units, rate) in pieces {
        // Where no backup has room, the one with the most to spare is overfilled the least.
        let rank = |backup: usize| {
            let left = spare_on(&backups[backup], spare);
            let hops = backups[backup].shares.len() as f64;
            (left < rate, if left < rate { -left } else { hops.powf(alpha) / left }, backup)
        };
        let ranked = standby.iter().copied().map(rank);
        let best = ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let Some((_, _, backup)) = best else { return };
        parts[part].put(backup, units);
        for &(lane, _) in &backups[backup].shares {
            spare[lane] -= rate;
        }
    }
}
