//! Rules in which an invented label stands for each next-hop group.

use rustc_hash::FxHashSet;

use super::{Neighbour, Unplannable, plan_paths};
use crate::Label;
use crate::ir::{Failover, GroupFailover, LabelAction, LabelRule, PortId, RouterRules};
use crate::read::lsdb::Database;
use crate::topology::{Probes, Protection};

pub struct Planned {
    /// It has a port for each neighbour, in their order.
    pub rules: RouterRules,
    /// The ports whose links the database lists at both ends.
    pub linked: Vec<PortId>,
}

pub fn plan_router(
    levels: &[Database],
    neighbours: &[Neighbour],
    protect: Protection,
    probes: Probes,
) -> Result<Planned, Unplannable> {
    let paths = plan_paths(levels, neighbours, protect)?;
    let mut rules = paths.to_rules(neighbours, probes);
    let labels: Vec<_> = unused_labels(levels).take(rules.groups.len()).collect();
    for rule in &mut rules.prefixes {
        rule.push.extend(rule.group.take().map(|id| labels[id as usize]));
    }
    for (group, label) in std::mem::take(&mut rules.groups).into_iter().zip(labels) {
        let action = LabelAction::Continue(group.next_hops.iter().map(|hop| hop.port).collect());
        let swaps = Some(Box::new(group.next_hops.into()));
        rules.labels.push(LabelRule { swaps, ..LabelRule::new(label, action) });
        for GroupFailover { port, protects, alternatives } in group.failover {
            rules.failover.push(Failover { port, label, protects, alternatives });
        }
    }
    rules.sort();
    Ok(Planned { rules, linked: paths.linked })
}

/// From the top, since zebra hands labels to other daemons from the bottom.
fn unused_labels(levels: &[Database]) -> impl Iterator<Item = Label> {
    let own = levels.iter().flat_map(|level| &level.nodes).filter(|node| node.is_own);
    let blocks: Vec<_> = own.clone().filter_map(|node| node.block.clone()).collect();
    let sids = own.flat_map(|node| &node.adjacencies).flat_map(|it| &it.sids);
    let taken: FxHashSet<_> = sids.map(|sid| sid.label).collect();
    let unused = (Label::MIN.get()..=Label::MAX.get()).rev().filter(move |label| {
        !taken.contains(label) && !blocks.iter().any(|block| block.contains(label))
    });
    unused.filter_map(|label| Label::new(label).ok())
}
