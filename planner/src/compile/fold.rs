//! Bounds stacks with binding SIDs.
//!
//! The tail of a segment list becomes one label, which the router where that tail begins swaps
//! back. The tail may itself end in a binding, so two labels are enough for any list.

use rustc_hash::FxHashMap;

use super::sids::{Sids, first_free};
use crate::Label;
use crate::ir::{LabelAction, LabelRule, RouterRules, Stack};
use crate::topology::RouterId;

/// Binding labels come from a hash of what they stand for, so most survive a new plan.
const BINDING_LABELS: std::ops::Range<u32> = 100_000..1_000_000;

/// One segment, as folding sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leg {
    pub label: Label,
    pub start: RouterId,
    /// The most labels that the list may put in a frame while this one is on top.
    pub room: usize,
}

/// The stack for `legs`, if it needs no folding.
pub(super) fn unfolded(legs: &[Leg]) -> Option<Stack> {
    run_fits(legs, false).then(|| legs.iter().map(|leg| leg.label).collect())
}

fn run_fits(run: &[Leg], ends_in_binding: bool) -> bool {
    run.iter().rev().zip(1..).all(|(leg, depth)| depth + usize::from(ends_in_binding) <= leg.room)
}

#[derive(Clone)]
struct Binding {
    label: Label,
    /// How deep the stack is during each leg that it stands for.
    depths: Vec<usize>,
}

#[derive(Clone)]
pub(super) struct Folder<'a> {
    sids: &'a Sids,
    /// The bindings made so far, by router and by the labels that they stand for.
    known: FxHashMap<(RouterId, Vec<Label>), Vec<Binding>>,
    expansions: FxHashMap<(RouterId, Label), Stack>,
    uninstalled: Vec<(RouterId, Label)>,
}

impl<'a> Folder<'a> {
    pub(super) fn new(sids: &'a Sids) -> Self {
        let (known, expansions, uninstalled) = Default::default();
        Self { sids, known, expansions, uninstalled }
    }

    /// Folds all but the last leg, which stays at the bottom for a repair to find.
    pub(super) fn fold_above_destination(&mut self, legs: &[Leg]) -> Stack {
        let Some((destination, above)) = legs.split_last() else { return Stack::new() };
        let above: Vec<_> = above.iter().map(|leg| Leg { room: leg.room - 1, ..*leg }).collect();
        let mut stack = self.fold(&above).0;
        stack.push(destination.label);
        stack
    }

    /// With `whole`, the destination's label is folded too, as other labels may lie below the
    /// repair.
    pub(super) fn fold_repair(&mut self, legs: &[Leg], whole: bool) -> Stack {
        if whole { self.fold(legs).0 } else { self.fold_above_destination(legs) }
    }

    /// The stack that needs the fewest new bindings, and its depth during each leg.
    ///
    /// Every leg must have room for two labels.
    pub(super) fn fold(&mut self, legs: &[Leg]) -> (Stack, Vec<usize>) {
        let count = legs.len();
        // For each tail of the list, these hold how many new bindings it would take to make it a
        // binding, and where its first run of plain labels ends.
        let mut new_bindings = vec![0; count + 1];
        let mut run_end = vec![count; count + 1];
        for from in (0..count).rev() {
            let fitting = (from + 1..=count.min(from + legs[from].room))
                .filter(|&to| run_fits(&legs[from..to], to < count));
            run_end[from] = fitting.rev().min_by_key(|&to| new_bindings[to]).unwrap_or(from + 1);
            if self.existing(&legs[from..]).is_none() {
                new_bindings[from] = 1 + new_bindings[run_end[from]];
            }
        }
        self.build(legs, 0, &run_end)
    }

    fn build(&mut self, legs: &[Leg], from: usize, run_end: &[usize]) -> (Stack, Vec<usize>) {
        let to = run_end[from];
        let mut stack: Stack = legs[from..to].iter().map(|leg| leg.label).collect();
        let mut later = Vec::new();
        if to < legs.len() {
            let (label, depths) = match self.existing(&legs[to..]) {
                Some(binding) => (binding.label, binding.depths.clone()),
                None => {
                    let (expansion, depths) = self.build(legs, to, run_end);
                    (self.bind(&legs[to..], expansion, depths.clone()), depths)
                }
            };
            stack.push(label);
            later = depths;
        }
        let depths = (0..to - from).map(|popped| stack.len() - popped).chain(later).collect();
        (stack, depths)
    }

    fn existing(&self, tail: &[Leg]) -> Option<&Binding> {
        let fits =
            |binding: &&Binding| binding.depths.iter().zip(tail).all(|(d, leg)| *d <= leg.room);
        self.known.get(&key(tail))?.iter().find(fits)
    }

    fn bind(&mut self, tail: &[Leg], expansion: Stack, depths: Vec<usize>) -> Label {
        let router = tail[0].start;
        let hash = tail
            .iter()
            .fold(router as u32, |hash, leg| (hash ^ leg.label.get()).wrapping_mul(0x0100_0193));
        let wanted = BINDING_LABELS.start + hash % BINDING_LABELS.len() as u32;
        let label = first_free(wanted, |label| {
            !self.sids.is_taken(router, label) && !self.expansions.contains_key(&(router, label))
        });
        self.expansions.insert((router, label), expansion);
        self.uninstalled.push((router, label));
        self.known.entry(key(tail)).or_default().push(Binding { label, depths });
        label
    }

    /// The router of each binding that has yet to be installed.
    pub(super) fn owners(&self) -> impl Iterator<Item = RouterId> {
        self.uninstalled.iter().map(|&(router, _)| router)
    }

    /// Adds the rules of the bindings made since the last call.
    pub(super) fn install(&mut self, routers: &mut [RouterRules]) {
        for (router, label) in self.uninstalled.drain(..) {
            let expansion = self.expansions[&(router, label)].clone();
            let action = LabelAction::Binding(Box::new(expansion));
            routers[router].labels.push(LabelRule::new(label, action));
        }
    }
}

fn key(tail: &[Leg]) -> (RouterId, Vec<Label>) {
    (tail[0].start, tail.iter().map(|leg| leg.label).collect())
}
