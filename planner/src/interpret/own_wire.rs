//! The rules of a router whose neighbours run the same plan.

use super::{
    Action, Advice, Branch, Conditions, DropReason, Emit, HashBits, MAX_LOOKUPS, Packet, Verdict,
    Visit,
};
use crate::ir::{Alternative, LabelAction, MAX_REPAIRS, PortId, Stack};
use crate::topology::Protection;
use crate::{Depth, Label};

impl<C: Conditions> Visit<'_, C> {
    pub(super) fn look_up(&self, mut branch: Branch, emit: Emit) {
        let Some(&top) = branch.packet.stack.first() else {
            return emit(branch.end(Action::Deliver));
        };
        branch.lookups += 1;
        if branch.lookups > MAX_LOOKUPS {
            return emit(branch.end(Action::Drop(DropReason::TooManyLookups)));
        }
        match self.rules.label_action(top) {
            None => emit(branch.end(Action::Drop(DropReason::UnknownLabel))),
            Some(LabelAction::Pop) => {
                if let Some(other) = self.fallback(&branch.packet)
                    && !self.conditions.can_deliver()
                {
                    return self.fall_back(branch, other, emit);
                }
                branch.packet.stack.remove(0);
                self.look_up(branch, emit);
            }
            Some(LabelAction::Binding(labels)) => {
                // Only a policy that keeps its waypoints folds its destination away.
                branch.packet.keep_waypoints |= branch.packet.stack.len() == 1;
                self.replace_top(branch, labels, emit);
            }
            Some(&LabelAction::Adjacency { port, backup }) => {
                // There is no penultimate-hop popping, so a label must be left for the neighbour.
                if branch.packet.stack.len() == 1 {
                    return emit(branch.end(Action::Drop(DropReason::UnknownLabel)));
                }
                if self.is_usable(port, &branch.packet) {
                    branch.packet.stack.remove(0);
                    return self.send(branch, port, emit);
                }
                branch.tagged = backup.map(|tag| (port, tag));
                self.fail_over(branch, port, emit);
            }
            Some(LabelAction::Continue(ports)) => match branch.tagged {
                Some((port, _)) if ports.contains(&port) => self.fail_over(branch, port, emit),
                _ => {
                    branch.tagged = None;
                    let weights = ports.iter().map(|_| 1);
                    self.pick_by_weight(branch, weights, HashBits::NextHop, |branch, member| {
                        self.continue_on(branch, ports[member], emit);
                    });
                }
            },
        }
    }

    fn replace_top(&self, mut branch: Branch, labels: &Stack, emit: Emit) {
        if branch.packet.stack.len() - 1 + labels.len() > Depth::MAX.get().into() {
            return emit(branch.end(Action::Drop(DropReason::TooDeep)));
        }
        branch.packet.replace_top(labels);
        self.look_up(branch, emit);
    }

    fn continue_on(&self, mut branch: Branch, port: PortId, emit: Emit) {
        if !self.is_usable(port, &branch.packet) {
            return self.fail_over(branch, port, emit);
        }
        if let ([egress], false) = (&branch.packet.stack[..], branch.has_detoured) {
            match self.conditions.advice(port, *egress) {
                Some(Advice::Detour(labels)) if branch.packet.repairs < MAX_REPAIRS => {
                    branch.packet.repairs += 1;
                    branch.packet.keep_waypoints = false;
                    (branch.has_detoured, branch.took_advice) = (true, true);
                    return self.replace_top(branch, labels, emit);
                }
                Some(Advice::UseIgp)
                    if self.igp_port(&branch.packet).is_some_and(|p| p != port) =>
                {
                    return self.last_rungs(branch, emit);
                }
                _ => {}
            }
        }
        self.send(branch, port, emit);
    }

    fn fail_over(&self, mut branch: Branch, dead: PortId, emit: Emit) {
        let packet = &branch.packet;
        let Some(entry) = self.rules.failover_entry(dead, packet.stack[0]) else {
            return self.head_for_destination(branch, emit);
        };
        let may_repair =
            packet.repairs < MAX_REPAIRS && (packet.stack.len() == 1 || packet.keep_waypoints);
        let usable = |alternative: &&Alternative, packet: &Packet| {
            let depth = packet.stack.len() - 1 + alternative.labels.len();
            (alternative.labels.is_empty() || may_repair && self.fits(alternative.port, depth))
                && self.is_usable(alternative.port, packet)
        };
        let alternatives = &entry.alternatives;
        let weights = alternatives.iter().map(|alternative| u32::from(alternative.weight));
        let splits_flows = weights.clone().filter(|&weight| weight > 0).count() > 1;
        let tag =
            branch.tagged.filter(|_| packet.stack.len() == 1).map(|(_, tag)| usize::from(tag));
        branch.failover = Some(entry.protects);

        let mut take = |mut branch: Branch, first_choice: usize| {
            let mut in_order =
                alternatives.get(first_choice).into_iter().chain(alternatives.iter());
            let Some(alternative) = in_order.find(|a| usable(a, &branch.packet)) else {
                return self.head_for_destination(branch, emit);
            };
            if !alternative.labels.is_empty() {
                if let [egress] = branch.packet.stack[..] {
                    // A repair that folds the destination away cannot be popped down to it.
                    branch.packet.keep_waypoints = alternative.labels.last() != Some(&egress);
                }
                branch.packet.replace_top(&alternative.labels);
                branch.packet.repairs += 1;
                // Advice moves every flow, so it is given only where every flow is treated alike.
                branch.has_detoured = !splits_flows;
            }
            branch.avoided = Some(dead);
            self.send(branch, alternative.port, emit);
        };
        match tag {
            Some(tag) => take(branch, tag),
            None => self.pick_by_weight(branch, weights, HashBits::Alternative, take),
        }
    }

    fn fallback(&self, packet: &Packet) -> Option<Label> {
        let [last] = packet.stack[..] else { return None };
        self.rules.label_rule(last)?.fallback
    }

    /// A node SID has no fallback, so two exits cannot pass a packet to and fro.
    fn fall_back(&self, mut branch: Branch, other_exit: Label, emit: Emit) {
        branch.packet.stack[0] = other_exit;
        branch.failover.get_or_insert(Protection::Link);
        self.look_up(branch, emit);
    }

    /// Pops all but the bottom label, if the packet allows it. If not, only the IGP is left.
    fn head_for_destination(&self, mut branch: Branch, emit: Emit) {
        if let Some(other) = self.fallback(&branch.packet) {
            return self.fall_back(branch, other, emit);
        }
        let stack = &mut branch.packet.stack;
        if stack.len() == 1 || branch.packet.keep_waypoints {
            return self.last_rungs(branch, emit);
        }
        stack.drain(..stack.len() - 1);
        self.look_up(branch, emit);
    }

    fn last_rungs(&self, branch: Branch, emit: Emit) {
        let ladder = self.rules.ladder;
        let (action, advice) = match self.igp_port(&branch.packet) {
            Some(port) => {
                let u_turn =
                    ladder.cut_u_turns && branch.came_with_one_label && self.from == Some(port);
                (Action::Igp(port), u_turn.then_some(Advice::UseIgp))
            }
            None => {
                // A packet that is stuck on a waypoint says nothing about its destination.
                let tell = ladder.failure_messages && branch.packet.stack.len() == 1;
                (Action::Drop(DropReason::NoPath), self.from.and(tell.then_some(Advice::Blocked)))
            }
        };
        emit(Verdict { tell_sender: advice, ..branch.end(action) });
    }

    fn send(&self, mut branch: Branch, port: PortId, emit: Emit) {
        let depth = branch.packet.stack.len();
        if !self.fits(port, depth) {
            return emit(branch.end(Action::Drop(DropReason::TooDeep)));
        }
        branch.packet.keep_waypoints &= depth > 1;
        let u_turn = self.rules.ladder.cut_u_turns
            && branch.came_with_one_label
            && branch.has_detoured
            && depth > 1
            && !branch.packet.keep_waypoints
            && self.from == Some(port);
        let tell_sender = u_turn.then(|| Advice::Detour(branch.packet.stack.clone()));
        let packet = std::mem::take(&mut branch.packet);
        emit(Verdict { tell_sender, ..branch.end(Action::Forward(port, packet)) });
    }

    fn igp_port(&self, packet: &Packet) -> Option<PortId> {
        let port = (self.rules.ladder.igp && !packet.is_copy)
            .then(|| self.conditions.igp_next_hop())
            .flatten();
        port.filter(|&port| self.is_usable(port, packet))
    }
}
