//! Lowers the peak load of the whole network under one failure.
//!
//! Each lane costs a high power of its utilisation, which stands in for the maximum and has a
//! slope. Starting from the shortest repairs, traffic that crosses a nearly fullest lane moves to
//! the path that is cheapest at the margin, for as long as that lowers the total. The power rises
//! in stages. Last, whatever fits under the peak goes back to shorter backups.

use super::entry::{Entry, Part};
use super::routes::{Backup, Hop, Routes, Shares, Tree, merged};
use crate::ir::MAX_BACKUPS;
use crate::load::{Capacities, Lane, ROUNDING};
use crate::paths::Obstacle;
use crate::topology::{Balance, RouterId};

/// How often each stage squares a utilisation, which gives the powers from the 8th to the 128th.
const STAGES: std::ops::RangeInclusive<u32> = 3..=7;
const ROUNDS_PER_STAGE: usize = 4;
/// The price of an idle lane, where that of the fullest is 1. It keeps paths short.
const HOP_PRICE: f64 = 0.002;
/// Traffic moves only to a backup that costs at most this part of its present one.
const WORTH_MOVING: f64 = 0.9;
/// The part of a path's gain that may be given up to save labels.
const LABEL_SLACK: f64 = 0.1;
/// A flow counts as large if its own load on a lane is above this part of the peak.
const LARGE_FLOW: f64 = 0.02;

struct Solver<'a> {
    routes: &'a Routes<'a>,
    capacities: &'a Capacities,
    k: usize,
    load: Vec<f64>,
    /// A utilisation that is not worth getting under.
    floor: f64,
    /// The utilisation at which a lane overloads.
    full: f64,
    /// The peak when this round began.
    scale: f64,
    squarings: u32,
    /// The slope of each lane's cost.
    prices: Vec<f64>,
    /// The cheapest paths at those prices, which serve every destination.
    tree: Option<(RouterId, Obstacle, Tree)>,
}

/// The parts of every entry at one time, and the peak that they gave.
struct Snapshot {
    peak: f64,
    parts: Vec<Vec<Part>>,
}

impl Snapshot {
    fn of(entries: &[Entry], peak: f64) -> Self {
        Self { peak, parts: entries.iter().map(|entry| entry.parts.clone()).collect() }
    }
}

/// `fixed` is the load after the failure, without the traffic of `entries`.
pub(super) fn solve(
    routes: &Routes,
    capacities: &Capacities,
    settings: &Balance,
    fixed: &[f64],
    entries: &mut [Entry],
) {
    let full = if capacities.relative { f64::INFINITY } else { 1.0 };
    let mut solver = Solver {
        routes,
        capacities,
        k: settings.k.into(),
        load: Vec::new(),
        // A busy link elsewhere is no reason to fill this failure's backups as well.
        floor: capacities.peak(fixed).min(full / settings.gamma.max(1.0)),
        full,
        scale: 1.0,
        squarings: 0,
        prices: Vec::new(),
        tree: None,
    };

    entries.sort_by(|a, b| a.router.cmp(&b.router).then(b.rate().total_cmp(&a.rate())));
    solver.search(fixed, entries);
    solver.shorten(entries);
}

impl Solver<'_> {
    fn search(&mut self, fixed: &[f64], entries: &mut [Entry]) {
        self.recount(fixed, entries);
        let mut best = Snapshot::of(entries, self.peak(entries));
        self.descend(entries, &mut best);
        // Flows that move one at a time cannot trade places, so try a second start.
        let large = |it: &Entry| it.parts.iter().filter(|p| self.is_large_flow(it, p)).count();
        if best.peak > self.floor && entries.iter().map(large).sum::<usize>() > 1 {
            self.repack_flows(fixed, entries, best.peak);
            let mut second = Snapshot::of(entries, self.peak(entries));
            self.descend(entries, &mut second);
            if second.peak < best.peak * (1.0 - ROUNDING) {
                best = second;
            }
        }
        for (entry, parts) in entries.iter_mut().zip(best.parts) {
            entry.parts = parts;
        }
        self.recount(fixed, entries);
    }

    /// Keeps the lowest peak that it meets, and the parts that gave it, in `best`.
    fn descend(&mut self, entries: &mut [Entry], best: &mut Snapshot) {
        let mut peak = best.peak;
        for squarings in STAGES {
            for _ in 0..ROUNDS_PER_STAGE {
                if peak <= self.floor || !self.round(entries, squarings, peak) {
                    break;
                }
                peak = self.peak(entries);
                if peak <= best.peak * (1.0 + ROUNDING) {
                    *best = Snapshot::of(entries, peak);
                }
            }
        }
    }

    /// Takes every flow off, and puts each back where it costs least, the largest first.
    fn repack_flows(&mut self, fixed: &[f64], entries: &mut [Entry], peak: f64) {
        let mut flows = Vec::new();
        for (at, entry) in entries.iter_mut().enumerate() {
            for (index, part) in entry.parts.iter_mut().enumerate() {
                if part.flow.is_some() {
                    part.units.clear();
                    flows.push((at, index, part.rate));
                }
            }
        }
        flows.sort_by(|a, b| b.2.total_cmp(&a.2));
        self.recount(fixed, entries);
        self.reprice(*STAGES.start(), peak);
        for (at, index, rate) in flows {
            let entry = &mut entries[at];
            if let Some(backup) = self.path_for_flow(entry, rate, &[]) {
                entry.offer(backup);
            }
            let used = entry.in_use();
            let allowed = (0..entry.backups.len()).filter(|&to| self.has_room(&used, to, false));
            let steps = allowed.map(|to| {
                let lanes = entry.backups[to].shares.iter();
                let step: Shares = lanes.map(|&(lane, _)| (lane, rate)).collect();
                (self.change_in_cost(&step, 0, 1), to, step)
            });
            let (_, to, step) = steps.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
            self.apply(&step, 1);
            entry.parts[index].put(to, 1);
        }
    }

    fn recount(&mut self, fixed: &[f64], entries: &[Entry]) {
        self.load = fixed.to_vec();
        for entry in entries {
            for part in &entry.parts {
                for &(backup, units) in &part.units {
                    let rate = part.unit_rate() * f64::from(units);
                    for (lane, share) in part.footprint(&entry.backups[backup]) {
                        self.load[lane] += rate * share;
                    }
                }
            }
        }
    }

    fn fullest(&self, backup: &Backup) -> f64 {
        let lanes = backup.shares.iter();
        lanes.map(|&(lane, _)| self.load[lane] / self.capacities.of(lane)).fold(0.0, f64::max)
    }

    /// The highest utilisation among the lanes that carry repaired traffic.
    fn peak(&self, entries: &[Entry]) -> f64 {
        let backups = entries.iter().flat_map(|e| e.in_use().into_iter().map(|at| &e.backups[at]));
        backups.map(|backup| self.fullest(backup)).fold(0.0, f64::max)
    }

    fn level(&self, lane: Lane, load: f64) -> f64 {
        load.max(0.0) / (self.capacities.of(lane) * self.scale)
    }

    fn power(&self, level: f64) -> f64 {
        (0..self.squarings).fold(level, |power, _| power * power)
    }

    fn cost(&self, lane: Lane, load: f64) -> f64 {
        let level = self.level(lane, load);
        // Above twice the peak, the cost grows linearly, so that it does not overflow.
        let steep = self.power(level.min(2.0)) * (level - 1.0).max(1.0);
        steep / f64::from(1 << self.squarings) + HOP_PRICE * level
    }

    fn price(&self, lane: Lane) -> f64 {
        let level = self.level(lane, self.load[lane]).clamp(0.01, 2.0);
        (self.power(level) / level + HOP_PRICE) * self.level(lane, 1.0)
    }

    fn reprice(&mut self, squarings: u32, peak: f64) {
        (self.squarings, self.scale, self.tree) = (squarings, peak, None);
        self.prices = (0..self.load.len()).map(|lane| self.price(lane)).collect();
    }

    /// Moves traffic off the backups that are near the peak. Returns false if nothing moved.
    fn round(&mut self, entries: &mut [Entry], squarings: u32, peak: f64) -> bool {
        self.reprice(squarings, peak);
        let near_peak = peak * (1.0 - 2.0 / f64::from(1 << squarings));
        let hot = near_peak.min(self.full).max(self.floor);
        let mut moved = false;
        for entry in entries {
            for part in 0..entry.parts.len() {
                for (from, _) in entry.parts[part].units.clone() {
                    if self.fullest(&entry.backups[from]) > hot {
                        moved |= self.relieve(entry, part, from);
                    }
                }
            }
        }
        moved
    }

    /// Moves a part off one backup, for as long as that lowers the cost.
    fn relieve(&mut self, entry: &mut Entry, index: usize, from: usize) -> bool {
        let part = &entry.parts[index];
        let lanes = part.footprint(&entry.backups[from]);
        let limit = WORTH_MOVING * lanes.map(|(at, share)| share * self.prices[at]).sum::<f64>();
        let is_large = self.is_large_flow(entry, part);
        let found = if is_large {
            self.path_for_flow(entry, part.rate, &entry.backups[from].shares)
        } else {
            self.path_at_the_margin(entry, part, limit)
        };
        if let Some(backup) = found {
            entry.offer(backup);
        }
        let part = &entry.parts[index];
        let Some(held) = part.units_on(from) else { return false };
        let mut targets: Vec<_> = (0..entry.backups.len())
            .filter(|&to| to != from)
            .map(|to| match is_large {
                true => (self.change_in_cost(&difference(entry, part, from, to), 0, 1), to),
                false => (self.price_of(&entry.backups[to].shares) - limit, to),
            })
            .filter(|&(change, _)| change < 0.0)
            .collect();
        targets.sort_by(|a, b| a.0.total_cmp(&b.0));

        let used = entry.in_use();
        for (_, to) in targets {
            let step = difference(entry, part, from, to);
            let count = if self.has_room(&used, to, false) {
                self.best_count(&step, held)
            } else if self.has_room(&used, to, entry.takers(from) == 1)
                && self.change_in_cost(&step, 0, held) < 0.0
            {
                held
            } else {
                0
            };
            if count > 0 {
                self.apply(&step, count);
                entry.parts[index].shift(from, to, count);
                return true;
            }
        }
        false
    }

    fn price_of(&self, shares: &Shares) -> f64 {
        shares.iter().map(|&(lane, share)| share * self.prices[lane]).sum()
    }

    /// Whether a flow is so large that the slope of the cost cannot tell what moving it does.
    fn is_large_flow(&self, entry: &Entry, part: &Part) -> bool {
        let mut lanes = part.units.iter().flat_map(|&(at, _)| &entry.backups[at].shares);
        part.flow.is_some() && lanes.any(|&(lane, _)| self.level(lane, part.rate) > LARGE_FLOW)
    }

    /// The cheapest path, if its price is under `limit`.
    fn path_at_the_margin(&mut self, entry: &Entry, part: &Part, limit: f64) -> Option<Backup> {
        let Entry { router, obstacle, destination, .. } = entry;
        if !self.tree.as_ref().is_some_and(|(root, avoids, _)| root == router && avoids == obstacle)
        {
            let price = |hop: &Hop| (!obstacle.blocks(&hop.edge)).then(|| self.prices[hop.lane]);
            self.tree = Some((*router, obstacle.clone(), self.routes.cheapest(*router, price)));
        }
        let (_, _, tree) = self.tree.as_ref()?;
        let gain = limit - tree.prices[*destination];
        let path = if gain > 0.0 { tree.path_to(*destination)? } else { return None };
        if part.flow.is_some() {
            return Some(self.routes.strict(&path, obstacle));
        }
        Some(self.routes.loose(&path, obstacle, |shares, hops| {
            let strict: f64 = hops.iter().map(|hop| self.prices[hop.lane]).sum();
            self.price_of(shares) <= strict + LABEL_SLACK * gain
        }))
    }

    /// A flow moves whole, so a lane's price is what all of it would cost there.
    fn path_for_flow(&self, entry: &Entry, rate: f64, present: &[(Lane, f64)]) -> Option<Backup> {
        let tree = self.routes.cheapest(entry.router, |&Hop { lane, edge, .. }| {
            let is_on_it = present.binary_search_by_key(&lane, |&(lane, _)| lane).is_ok();
            let others = self.load[lane] - if is_on_it { rate } else { 0.0 };
            let price = self.cost(lane, others + rate) - self.cost(lane, others);
            (!entry.obstacle.blocks(&edge)).then_some(price)
        });
        Some(self.routes.strict(&tree.path_to(entry.destination)?, &entry.obstacle))
    }

    /// Whether an entry that uses `used` may use `to`, given whether that frees another backup.
    fn has_room(&self, used: &[usize], to: usize, frees_one: bool) -> bool {
        // An entry may start with more than `k` equal-cost next hops, and can shift among those.
        if used.contains(&to) {
            return used.len() <= MAX_BACKUPS || to < MAX_BACKUPS;
        }
        used.len() < self.k + usize::from(frees_one)
    }

    fn change_in_cost(&self, step: &Shares, from: u8, to: u8) -> f64 {
        let change = |&(lane, rate): &(Lane, f64)| {
            let cost = |count: u8| self.cost(lane, self.load[lane] + rate * f64::from(count));
            cost(to) - cost(from)
        };
        step.iter().map(change).sum()
    }

    /// The cost is convex, so the last unit that still lowers it is found by halving.
    fn best_count(&self, step: &Shares, held: u8) -> u8 {
        let (mut low, mut high) = (0, held);
        let mut tried = held;
        while low < high {
            if self.change_in_cost(step, tried - 1, tried) < 0.0 {
                low = tried;
            } else {
                high = tried - 1;
            }
            tried = low + (high - low).div_ceil(2);
        }
        low
    }

    fn apply(&mut self, step: &Shares, count: u8) {
        for &(lane, rate) in step {
            self.load[lane] += rate * f64::from(count);
            self.prices[lane] = self.price(lane);
        }
        self.tree = None;
    }

    /// Empties each backup into a shorter one, where that keeps under the peak.
    fn shorten(&mut self, entries: &mut [Entry]) {
        let ceiling = self.peak(entries).min(self.full).max(self.floor) * (1.0 + ROUNDING);
        for entry in entries {
            let length = |entry: &Entry, at: usize| {
                let Backup { shares, segments, .. } = &entry.backups[at];
                let hops: f64 = shares.iter().map(|&(_, share)| share).sum();
                (at >= entry.unbalanced, hops.round() as usize + segments.len(), at)
            };
            for index in 0..entry.parts.len() {
                let mut sources = entry.parts[index].units.clone();
                sources.retain(|(from, _)| *from >= entry.unbalanced);
                for (from, _) in sources {
                    let part = &entry.parts[index];
                    let held = part.units_on(from).unwrap_or(0);
                    let mut targets: Vec<_> =
                        (0..entry.backups.len()).map(|to| length(entry, to)).collect();
                    targets.sort_unstable();
                    let shorter =
                        targets.into_iter().map(|(.., to)| to).take_while(|&to| to != from);
                    let fits = |&(lane, rate): &(Lane, f64)| {
                        let load = self.load[lane] + rate * f64::from(held);
                        rate <= 0.0 || load <= ceiling * self.capacities.of(lane)
                    };
                    let (used, is_alone) = (entry.in_use(), entry.takers(from) == 1);
                    let found = shorter
                        .filter(|&to| self.has_room(&used, to, is_alone))
                        .map(|to| (to, difference(entry, part, from, to)))
                        .find(|(_, step)| step.iter().all(fits));
                    if let Some((to, step)) = found {
                        self.apply(&step, held);
                        entry.parts[index].shift(from, to, held);
                    }
                }
            }
        }
    }
}

/// What moving one unit of a part does to each lane.
fn difference(entry: &Entry, part: &Part, from: usize, to: usize) -> Shares {
    let scaled = |backup: usize, rate: f64| {
        part.footprint(&entry.backups[backup]).map(move |(lane, share)| (lane, share * rate))
    };
    let rate = part.unit_rate();
    let mut step = merged(scaled(from, -rate).chain(scaled(to, rate)).collect());
    step.retain(|&(_, change)| change.abs() > rate * ROUNDING);
    step
}
