//! Walks the intact network once, to record the baseline that the walks under failures skip by.

use smallvec::SmallVec;

use super::baseline::{Baseline, Positions, Record};
use super::state::{Fate, MOST_STATES, State, exit_link};
use super::walk::Walk;
use crate::interpret::Action;
use crate::topology::LinkId;

/// The walk must have nothing failed. Returns `None` if a packet of these sources loops.
pub(super) fn record_baseline(walk: &mut Walk, sources: &[State]) -> Option<Baseline> {
    let mut baseline = Baseline::new(walk.plan, sources.len());
    let starts = sources.iter().map(|start| record(&mut baseline, walk, start, 0));
    let starts = starts.collect::<Option<Vec<_>>>()?;
    baseline.mark_sources(&starts);
    Some(baseline)
}

/// Records a state after all that it leads to, and returns its position.
fn record(baseline: &mut Baseline, walk: &mut Walk, state: &State, hops: usize) -> Option<usize> {
    if let Some(known) = baseline.find(state) {
        return Some(known);
    }
    if hops > walk.most_hops() || baseline.len() > MOST_STATES {
        return None;
    }
    let mut links = SmallVec::<[LinkId; 2]>::new();
    let mut next = Positions::new();
    let mut fate = Fate::default();
    for verdict in walk.verdicts(state) {
        if verdict.action == Action::Deliver {
            links.push(exit_link(walk.plan, state.router));
        }
        fate.note_failover(&verdict);
        if verdict.failover.is_some() {
            baseline.note_repair();
        }
        if let Action::Forward(port, packet) = &verdict.action
            && let Some((link, cost, after)) = walk.cross(state.router, *port, packet.clone())
        {
            let position = record(baseline, walk, &after, hops + 1)?;
            fate.include(baseline.fate_at(position).after_link(cost, packet.stack.len()));
            links.push(link);
            next.push(position);
        } else {
            fate.include(walk.fate_after(state.router, verdict.action));
        }
    }
    Some(baseline.add(Record { state: state.clone(), fate, next }, &links))
}
