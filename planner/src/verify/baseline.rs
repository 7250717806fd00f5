//! One destination's packets with nothing failed.
//!
//! A failure changes what a router does only if that router sends on a failed link. So only those
//! states are run again, and only until their packets rejoin a path that the failure has spared.

use smallvec::SmallVec;

use super::bits::{BitSets, contains, overlap};
use super::walk::{Fate, MOST_STATES, State, Walk, exit_link};
use crate::interpret::Action;
use crate::topology::LinkId;

type Positions = SmallVec<[usize; 2]>;

pub(super) struct Baseline {
    /// Each comes after those that it leads to.
    states: Vec<(State, Fate, Positions)>,
    by_router: Vec<Positions>,
    /// By link: the states that send on it.
    senders: Vec<Positions>,
    /// By state: the links that its packets go on to cross, and the sources that they come from.
    links: BitSets,
    sources: BitSets,
    /// Faulty rules may repair with nothing failed. States are then less alike than `find` takes them to be.
    has_repairs: bool,
}

/// Positions among the sources.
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
    /// The walk has nothing failed. `None` if a packet of these sources loops.
    pub(super) fn of(walk: &mut Walk, sources: &[State]) -> Option<Self> {
        let routers = walk.plan.routers.len();
        let links = exit_link(walk.plan, routers);
        let mut baseline = Self {
            states: Vec::with_capacity(routers),
            by_router: vec![Positions::new(); routers],
            senders: vec![Positions::new(); links],
            links: BitSets::new(links),
            sources: BitSets::new(sources.len()),
            has_repairs: false,
        };
        let starts = sources.iter().map(|start| baseline.record(walk, start, 0));
        let starts = starts.collect::<Option<Vec<_>>>()?;
        baseline.sources.grow_to(baseline.states.len());
        for (source, start) in starts.into_iter().enumerate() {
            baseline.sources.insert(start, source);
        }
        for (position, (.., next)) in baseline.states.iter().enumerate().rev() {
            next.iter().for_each(|&next| baseline.sources.include(next, position));
        }
        Some(baseline)
    }

    /// Returns the state's position.
    fn record(&mut self, walk: &mut Walk, state: &State, hops: usize) -> Option<usize> {
        if let Some(known) = self.find(state) {
            return Some(known);
        }
        if hops > walk.most_hops() || self.states.len() > MOST_STATES {
            return None;
        }
        let (mut links, mut next, mut fate) = (Positions::new(), Positions::new(), Fate::default());
        for verdict in walk.verdicts(state) {
            if verdict.action == Action::Deliver {
                links.push(exit_link(walk.plan, state.router));
            }
            fate.note_failover(&verdict);
            self.has_repairs |= verdict.failover.is_some();
            if let Action::Forward(port, packet) = &verdict.action
                && let Some((link, cost, after)) = walk.cross(state.router, *port, packet.clone())
            {
                let position = self.record(walk, &after, hops + 1)?;
                fate.include(self.states[position].1.after_link(cost, packet.stack.len()));
                links.push(link);
                next.push(position);
            } else {
                fate.include(walk.fate_after(state.router, verdict.action));
            }
        }
        let position = self.states.len();
        self.links.grow_to(position + 1);
        for link in links {
            self.links.insert(position, link);
            self.senders[link].push(position);
        }
        next.iter().for_each(|&next| self.links.include(position, next));
        self.by_router[state.router].push(position);
        self.states.push((state.clone(), fate, next));
        Some(position)
    }

    /// A packet's count of repairs matters only where it meets a failure.
    fn find(&self, State { router, packet, .. }: &State) -> Option<usize> {
        self.by_router[*router].iter().copied().find(|&position| {
            let known = &self.states[position].0.packet;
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
        (!is_changed).then_some(self.states[position].1)
    }

    fn positions_on<'l>(
        &self,
        links: impl Iterator<Item = &'l LinkId>,
    ) -> impl Iterator<Item = usize> {
        links.filter_map(|&link| self.senders.get(link)).flatten().copied()
    }

    /// The states that send on these links.
    pub(super) fn senders_on(&self, links: &[LinkId]) -> impl Iterator<Item = &State> {
        self.positions_on(links.iter()).map(|position| &self.states[position].0)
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
