//! The rules of a router among strangers (RFC 8660).
//!
//! A packet carries no count of its repairs here, so only its TTL bounds a loop between them.

use super::{Action, Branch, Conditions, DropReason, Emit, HashBits, MAX_LOOKUPS, Verdict, Visit};
use crate::ir::{Alternative, LabelAction, PortId};

impl<C: Conditions> Visit<'_, C> {
    pub(super) fn look_up_standard(&self, mut branch: Branch, emit: Emit) {
        let Some(&top) = branch.packet.stack.first() else {
            return emit(branch.end(Action::Deliver));
        };
        branch.lookups += 1;
        if branch.lookups > MAX_LOOKUPS {
            return emit(branch.end(Action::Drop(DropReason::TooManyLookups)));
        }
        let rule = self.rules.label_rule(top);
        match (rule.map(|rule| &rule.action), rule.and_then(|rule| rule.swaps.as_deref())) {
            (Some(LabelAction::Pop), _) => self.pop_and_look_up(branch, emit),
            (None, _) if top.is_null() => self.pop_and_look_up(branch, emit),
            (Some(&LabelAction::Adjacency { port, .. }), _) => {
                self.take_or_fail_over(
                    branch,
                    &Alternative::new(port, Default::default(), 1),
                    emit,
                );
            }
            (_, Some(swaps)) => {
                let weights = swaps.iter().map(|_| 1);
                self.pick_by_weight(branch, weights, HashBits::NextHop, |branch, member| {
                    self.take_or_fail_over(branch, &swaps[member], emit);
                });
            }
            // Another daemon may have given the label to the kernel.
            _ => emit(branch.end(Action::NotOurs)),
        }
    }

    fn pop_and_look_up(&self, mut branch: Branch, emit: Emit) {
        branch.packet.stack.remove(0);
        self.look_up_standard(branch, emit);
    }

    fn take_or_fail_over(&self, branch: Branch, way: &Alternative, emit: Emit) {
        if self.can_take(&branch, way) {
            emit(branch.leave_by(way));
        } else {
            self.fail_over_standard(branch, way.port, emit);
        }
    }

    fn fail_over_standard(&self, mut branch: Branch, dead: PortId, emit: Emit) {
        let Some(entry) = self.rules.failover_entry(dead, branch.packet.stack[0]) else {
            return emit(branch.end(Action::NotOurs));
        };
        branch.failover = Some(entry.protects);
        let weights = entry.alternatives.iter().map(|way| u32::from(way.weight));
        self.pick_by_weight(branch, weights, HashBits::Alternative, |branch, first_choice| {
            let mut in_order =
                entry.alternatives.get(first_choice).into_iter().chain(&*entry.alternatives);
            emit(match in_order.find(|way| self.can_take(&branch, way)) {
                Some(way) => Branch { avoided: Some(dead), ..branch }.leave_by(way),
                None => branch.end(Action::NotOurs),
            });
        });
    }

    fn can_take(&self, branch: &Branch, way: &Alternative) -> bool {
        let below = branch.packet.stack.len() - 1;
        (below == 0 || !way.needs_last_label)
            && self.fits(way.port, below + way.labels.len())
            && self.is_usable(way.port, &branch.packet)
    }
}

impl Branch {
    fn leave_by(mut self, way: &Alternative) -> Verdict {
        self.packet.replace_top(&way.labels);
        let packet = std::mem::take(&mut self.packet);
        self.end(Action::Forward(way.port, packet))
    }
}
