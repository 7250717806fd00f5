//! One destination's packets with nothing failed.
//!
//! A failure changes what a router does only if that router sends on a failed link. So only those
//! states are run again, and only until their packets rejoin a path that the failure has spared.

use smallvec::SmallVec;

use super::bits::{BitSets, contains, overlap};
use super::state::{Fate, State, exit_link};
use crate::ir::Plan;
use crate::topology::LinkId;

/// Positions among the states of a baseline.
pub(super) type Positions = SmallVec<[usize; 2]>;

/// What a router does with a packet while nothing has failed.
pub(super) struct Record {
    pub state: State,
    pub fate: Fate,
    /// The states that its branches lead to.
    pub next: Positions,
}

pub(super) struct Baseline {
    /// Each state comes after those that it leads to.
    states: Vec<Record>,
    by_router: Vec<Positions>,
    /// By link: the states that send on it.
    senders: Vec<Positions>,
    /// By state: the links that its packets go on to cross, and the sources that they come from.
    links: BitSets,
    sources: BitSets,
    /// Faulty rules may repair with nothing failed. The count of repairs, which `find` ignores,
    /// then matters.
    has_repairs: bool,
}

/// A set of sources, with a bit for each one's position.
pub(super) struct Sources(SmallVec<[u64; 16]>);

impl Sources {
    pub(super) fn remove(&mut self, source: usize) {
        self.0[source / 64] &= !(1 << (source % 64));
    }

    pub(super) fn contains(&self, source: usize) -> bool {
        contains(&self.0, source)
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}

impl Baseline {
    pub(super) fn new(plan: &Plan, sources: usize) -> Self {
        let routers = plan.routers.len();
        let links = exit_link(plan, routers);
        Self {
            states: Vec::with_capacity(routers),
            by_router: vec![Positions::new(); routers],
            senders: vec![Positions::new(); links],
            links: BitSets::new(links),
            sources: BitSets::new(sources),
            has_repairs: false,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.states.len()
    }

    /// Adds a state that sends on `links`, and returns its position.
    pub(super) fn add(&mut self, record: Record, links: &[LinkId]) -> usize {
        let position = self.states.len();
        self.links.grow_to(position + 1);
        for &link in links {
            self.links.insert(position, link);
            self.senders[link].push(position);
        }
        for &next in &record.next {
            self.links.include(position, next);
        }
        self.by_router[record.state.router].push(position);
        self.states.push(record);
        position
    }

    pub(super) fn note_repair(&mut self) {
        self.has_repairs = true;
    }

    /// Notes which sources reach each state. `starts` has the first state of each source.
    pub(super) fn mark_sources(&mut self, starts: &[usize]) {
        self.sources.grow_to(self.states.len());
        for (source, &start) in starts.iter().enumerate() {
            self.sources.insert(start, source);
        }
        for (position, record) in self.states.iter().enumerate().rev() {
            for &next in &record.next {
                self.sources.include(next, position);
            }
        }
    }

    pub(super) fn fate_at(&self, position: usize) -> Fate {
        self.states[position].fate
    }

    /// Finds a state whatever its count of repairs, which matters only where a packet meets a
    /// failure.
    pub(super) fn find(&self, State { router, packet, .. }: &State) -> Option<usize> {
        self.by_router[*router].iter().copied().find(|&position| {
            let known = &self.states[position].state.packet;
            known.stack == packet.stack && known.keep_waypoints == packet.keep_waypoints
        })
    }

    pub(super) fn exact_fate(&self, source: &State) -> Option<Fate> {
        self.unchanged_fate(source, &[], &[]).filter(|_| !self.has_repairs)
    }

    /// The links that are `suspect` may be thousands, so they come as a set.
    pub(super) fn unchanged_fate(
        &self,
        state: &State,
        changed: &[LinkId],
        suspect: &[u64],
    ) -> Option<Fate> {
        let position = self.find(state)?;
        let links = self.links.get(position);
        let is_changed =
            changed.iter().any(|&link| contains(links, link)) || overlap(links, suspect);
        (!is_changed).then_some(self.fate_at(position))
    }

    fn positions_on<'l>(
        &self,
        links: impl Iterator<Item = &'l LinkId>,
    ) -> impl Iterator<Item = usize> {
        links.filter_map(|&link| self.senders.get(link)).flatten().copied()
    }

    /// The states that send on these links.
    pub(super) fn senders_on(&self, links: &[LinkId]) -> impl Iterator<Item = &State> {
        self.positions_on(links.iter()).map(|position| &self.states[position].state)
    }

    /// The sources whose packets cross any of these links.
    pub(super) fn sources_over<'l>(&self, links: impl Iterator<Item = &'l LinkId>) -> Sources {
        let mut all = SmallVec::from_elem(0, self.sources.width);
        for position in self.positions_on(links) {
            all.iter_mut().zip(self.sources.get(position)).for_each(|(all, these)| *all |= these);
        }
        Sources(all)
    }
}
