//! Hands out labels: node SIDs for the whole network, the rest for one router.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use crate::Label;
use crate::ir::{Exit, LabelAction, Port, PortId, RouterRules};
use crate::topology::{RouterId, Topology};

/// The customary starts of the global block and of the adjacency labels.
const FIRST_NODE: u32 = 16_001;
const FIRST_ADJACENCY: u32 = 24_001;
/// Anycast SIDs come from a hash of their exits' names, so most survive a new plan.
const ANYCAST: std::ops::Range<u32> = 40_000..100_000;

pub(super) struct Sids {
    pub nodes: Vec<Label>,
    /// By router and port. A router's links come first among its ports.
    adjacencies: Vec<Vec<Label>>,
    global: FxHashSet<Label>,
    /// The labels that are some router's adjacency SID.
    local: FxHashSet<Label>,
}

/// The first label from `wanted` on that is free, wrapping at the end of the range.
pub(super) fn first_free(wanted: u32, is_free: impl Fn(Label) -> bool) -> Label {
    let candidates = (wanted..=Label::MAX.get()).chain(Label::MIN.get()..wanted);
    let mut labels = candidates.filter_map(|value| Label::new(value).ok());
    labels.find(|&label| is_free(label)).unwrap_or(Label::MAX)
}

/// Gives each slot its fixed label. A slot without one keeps its previous label if that is free, or
/// else gets a new one near `first`.
fn assign(
    mut slots: Vec<Option<Label>>,
    previous: impl Fn(usize) -> Option<Label>,
    first: u32,
    reserved: &FxHashSet<Label>,
) -> Vec<Label> {
    let mut taken: FxHashSet<Label> = slots.iter().flatten().copied().collect();
    for (index, slot) in slots.iter_mut().enumerate().filter(|(_, slot)| slot.is_none()) {
        *slot = previous(index).filter(|label| !reserved.contains(label) && taken.insert(*label));
    }
    let fill = |(index, slot): (usize, Option<Label>)| {
        let is_free = |label| !reserved.contains(&label) && !taken.contains(&label);
        let label = slot.unwrap_or_else(|| first_free(first + index as u32, is_free));
        taken.insert(label);
        label
    };
    slots.into_iter().enumerate().map(fill).collect()
}

fn adjacency_on(rules: &RouterRules, name: &str) -> Option<Label> {
    let (port, _) = rules.port_ids().find(|(_, port)| port.name() == name)?;
    let wanted = LabelAction::Adjacency { port, backup: None };
    rules.labels.iter().find(|rule| rule.action == wanted).map(|rule| rule.label)
}

impl Sids {
    pub(super) fn assign(
        topology: &Topology,
        ports: &[Vec<Port>],
        running: &[&RouterRules],
    ) -> Self {
        let by_name: FxHashMap<_, _> = running.iter().map(|rules| (&rules.name, *rules)).collect();
        let running = |router: RouterId| by_name.get(&topology.routers[router].name);

        let fixed = topology.routers.iter().map(|router| router.sid).collect();
        let nodes =
            assign(fixed, |router| Some(running(router)?.sid), FIRST_NODE, &FxHashSet::default());
        let global = nodes.iter().copied().collect();
        let adjacencies_of = |(router, ports): (RouterId, &Vec<Port>)| {
            let links = ports.iter().take_while(|port| port.peer.is_some()).count();
            let previous = |port: usize| adjacency_on(running(router)?, &ports[port].name());
            assign(vec![None; links], previous, FIRST_ADJACENCY, &global)
        };
        let adjacencies: Vec<Vec<_>> = ports.iter().enumerate().map(adjacencies_of).collect();
        let local = adjacencies.iter().flatten().copied().collect();
        Self { nodes, adjacencies, global, local }
    }

    /// A new label that means the same on every router.
    pub(super) fn add_anycast(&mut self, topology: &Topology, exits: &[Exit]) -> Label {
        let named = exits.iter().map(|exit| (&topology.routers[exit.router].name, exit.metric));
        let hash = FxBuildHasher.hash_one(named.collect::<Vec<_>>());
        let wanted = ANYCAST.start + (hash % ANYCAST.len() as u64) as u32;
        let label = first_free(wanted, |label| {
            !self.global.contains(&label) && !self.local.contains(&label)
        });
        self.global.insert(label);
        label
    }

    pub(super) fn adjacency(&self, router: RouterId, port: PortId) -> Label {
        self.adjacencies[router][port.index()]
    }

    pub(super) fn is_taken(&self, router: RouterId, label: Label) -> bool {
        self.global.contains(&label) || self.adjacencies[router].contains(&label)
    }
}
