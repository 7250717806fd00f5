//! The rules of a router among other makers' routers (RFC 8660).
//!
//! A packet carries no count of its repairs here, so only its TTL bounds a loop between them.

use super::{Action, Branch, Conditions, DropReason, Emit, HashBits, MAX_LOOKUPS, Verdict, Visit};
use crate::ir::{Alternative, Group, LabelAction, PortId, Stack};
use crate::topology::Protection;

/// What a failover entry steps around, and its alternatives.
type Backups<'r> = (Protection, &'r [Alternative]);

impl<C: Conditions> Visit<'_, C> {
    pub(super) fn look_up_standard(&self, mut branch: Branch, emit: Emit) {
        let Some(&top) = branch.packet.stack.first() else {
            return emit(branch.end(Action::Deliver));
        };
        branch.lookups += 1;
        if branch.lookups > MAX_LOOKUPS {
            return emit(branch.end(Action::Drop(DropReason::TooManyLookups)));
        }
        let failover = |port| {
            let entry = self.rules.failover_entry(port, top)?;
            Some((entry.protects, &*entry.alternatives))
        };
        let rule = self.rules.label_rule(top);
        match (rule.map(|rule| &rule.action), rule.and_then(|rule| rule.swaps.as_deref())) {
            (Some(LabelAction::Pop), _) => self.pop_and_look_up(branch, emit),
            (None, _) if top.is_null() => self.pop_and_look_up(branch, emit),
            (Some(&LabelAction::Adjacency { port, .. }), _) => {
                let hop = Alternative::new(port, Stack::new(), 1);
                self.send_on_one(branch, &[hop], failover, emit);
            }
            (_, Some(swaps)) => self.send_on_one(branch, swaps, failover, emit),
            // Another daemon may have given the label to the kernel.
            _ => emit(branch.end(Action::NotOurs)),
        }
    }

    fn pop_and_look_up(&self, mut branch: Branch, emit: Emit) {
        branch.packet.stack.remove(0);
        self.look_up_standard(branch, emit);
    }

    pub(super) fn send_by_group(&self, branch: Branch, group: &Group, emit: Emit) {
        if group.next_hops.is_empty() {
            return emit(branch.end(Action::NotOurs));
        }
        let failover = |port| group.failover_entry(port).map(|it| (it.protects, &*it.alternatives));
        self.send_on_one(branch, &group.next_hops, failover, emit);
    }

    fn send_on_one<'r>(
        &self,
        branch: Branch,
        next_hops: &[Alternative],
        failover: impl Fn(PortId) -> Option<Backups<'r>>,
        emit: Emit,
    ) {
        let weights = next_hops.iter().map(|_| 1);
        self.pick_by_weight(branch, weights, HashBits::NextHop, |branch, member| {
            let hop = &next_hops[member];
            if self.can_take(&branch, hop) {
                emit(branch.leave_by(hop));
            } else if let Some(backups) = failover(hop.port) {
                self.fail_over_standard(branch, hop.port, backups, emit);
            } else {
                emit(branch.end(Action::NotOurs));
            }
        });
    }

    fn fail_over_standard(&self, mut branch: Branch, dead: PortId, backups: Backups, emit: Emit) {
        let (protects, alternatives) = backups;
        branch.failover = Some(protects);
        let weights = alternatives.iter().map(|hop| u32::from(hop.weight));
        self.pick_by_weight(branch, weights, HashBits::Alternative, |branch, first_choice| {
            let mut in_order = alternatives.get(first_choice).into_iter().chain(alternatives);
            emit(match in_order.find(|hop| self.can_take(&branch, hop)) {
                Some(hop) => Branch { avoided: Some(dead), ..branch }.leave_by(hop),
                None => branch.end(Action::NotOurs),
            });
        });
    }

    fn can_take(&self, branch: &Branch, hop: &Alternative) -> bool {
        let below = branch.packet.stack.len().saturating_sub(1);
        (below == 0 || !hop.needs_last_label)
            && self.fits(hop.port, below + hop.labels.len())
            && self.is_usable(hop.port, &branch.packet)
    }
}

impl Branch {
    fn leave_by(mut self, hop: &Alternative) -> Verdict {
        match self.packet.stack.is_empty() {
            true => self.packet.stack.clone_from(&hop.labels),
            false => self.packet.replace_top(&hop.labels),
        }
        let packet = std::mem::take(&mut self.packet);
        self.end(Action::Forward(hop.port, packet))
    }
}
