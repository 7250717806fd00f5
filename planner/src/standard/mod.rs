//! Plans one router of an IS-IS network from its database, for the standard wire.

mod area;
mod labels;
mod ports;
mod ways;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::net::IpAddr;

use ipnet::IpNet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use self::area::{Area, Destination};
pub use self::ports::Neighbour;
use self::ways::{Router, Ways};
use crate::Label;
use crate::ir::{
    Failover, LabelAction, LabelRule, Ladder, MAX_PORTS, PortId, PrefixRule, RouterRules, Stack,
    Wire,
};
use crate::read::lsdb::{Database, Node};
use crate::topology::{Probes, Protection};

#[derive(Debug, thiserror::Error)]
pub enum Unplannable {
    #[error("no LSP is marked as this router's own")]
    NoOwnLsp,
    #[error("this router has more than {MAX_PORTS} neighbours")]
    TooManyNeighbours,
}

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
    if neighbours.len() > MAX_PORTS {
        return Err(Unplannable::TooManyNeighbours);
    }
    let mut areas: Vec<_> = levels.iter().flat_map(|level| Area::all(level, neighbours)).collect();
    areas.sort_by_key(|area| area.database.scope.number);
    let own = areas.first().ok_or(Unplannable::NoOwnLsp)?.own_node();

    let mut tables = Tables::new(areas.iter().map(Area::own_node));
    let routers: Vec<_> = areas.iter().map(|area| Router::new(area, protect)).collect();
    routers.iter().for_each(|router| tables.add_adjacencies(router));
    // RFC 5302, section 3.3: a route within the area beats one of level 2, and that a leaked one.
    for is_leaked in [false, true] {
        for router in &routers {
            let destinations =
                router.area.destinations.iter().filter(|to| to.is_leaked == is_leaked);
            destinations.for_each(|to| tables.add_destination(router, to));
        }
    }
    let sid = tables.labels.values().find(|rule| rule.action == LabelAction::Pop);
    let mut rules = RouterRules {
        name: own.name.clone(),
        sid: sid.map_or_else(|| salt(own), |rule| rule.label),
        addresses: loopbacks(own),
        ladder: Ladder::default(),
        probes,
        ports: neighbours.iter().enumerate().map(|(index, it)| it.port(index)).collect(),
        prefixes: tables.prefixes.into_values().collect(),
        labels: tables.labels.into_values().collect(),
        failover: tables.failover,
        wire: Wire::Standard,
        hitless: Vec::new(),
    };
    rules.sort();
    Ok(Planned { rules, linked: areas.iter().flat_map(Area::ports).collect() })
}

/// A router with no SID still needs a number of its own for the flow hash.
fn salt(own: &Node) -> Label {
    Label::new((FxBuildHasher.hash_one(&own.id) >> 44) as u32).unwrap_or(Label::MIN)
}

/// One of each family, with a node SID if there is such.
fn loopbacks(own: &Node) -> Vec<IpAddr> {
    let of_family = |is_ipv6| {
        let hosts = own.prefixes.iter().filter(|it| it.net.prefix_len() == it.net.max_prefix_len());
        let hosts = hosts.filter(|it| it.net.addr().is_ipv6() == is_ipv6);
        hosts.min_by_key(|it| !it.sid.is_some_and(|sid| sid.is_node)).map(|it| it.net.addr())
    };
    [false, true].into_iter().filter_map(of_family).collect()
}

struct Tables {
    prefixes: BTreeMap<IpNet, PrefixRule>,
    labels: BTreeMap<Label, LabelRule>,
    failover: Vec<Failover>,
    /// Prefixes with no SID get a label that never leaves the router, one for all that go alike.
    internal: FxHashMap<Ways, Label>,
    unused: Box<dyn Iterator<Item = Label>>,
}

impl Tables {
    fn new<'a>(own: impl Iterator<Item = &'a Node> + Clone) -> Self {
        let blocks: Vec<_> = own.clone().filter_map(|node| node.block.clone()).collect();
        let sids = own.flat_map(|node| &node.adjacencies).flat_map(|it| &it.sids);
        let taken: FxHashSet<_> = sids.map(|sid| sid.label).collect();
        // From the top, since zebra hands labels to other daemons from the bottom.
        let unused = (Label::MIN.get()..=Label::MAX.get()).rev().filter(move |label| {
            !taken.contains(label) && !blocks.iter().any(|block| block.contains(label))
        });
        Self {
            prefixes: BTreeMap::new(),
            labels: BTreeMap::new(),
            failover: Vec::new(),
            internal: FxHashMap::default(),
            unused: Box::new(unused.filter_map(|label| Label::new(label).ok())),
        }
    }

    fn add_adjacencies(&mut self, router: &Router) {
        for (edge, sid) in router.area.own_adjacency_sids() {
            let label = Label::new(sid.label).ok().filter(|it| !self.labels.contains_key(it));
            let Some(label) = label else { continue };
            let action = LabelAction::Adjacency { port: edge.port, backup: None };
            self.labels.insert(label, LabelRule::new(label, action));
            // RFC 8402, section 3.4: whoever chose an unprotected SID wants that link or nothing.
            let backup = sid.is_protected.then(|| router.around(edge, sid.is_ipv6)).flatten();
            self.failover.extend(backup.map(|backup| backup.entry(label)));
        }
    }

    fn add_destination(&mut self, router: &Router, to: &Destination) {
        if self.prefixes.contains_key(&to.net) {
            return;
        }
        let own = router.area.own;
        let advertised = to.index().and_then(|index| router.area.label_at(own, index));
        let advertised = advertised.filter(|label| !self.labels.contains_key(label));
        let push = if to.exits.iter().any(|exit| exit.router == own) {
            self.labels.extend(advertised.map(|it| (it, LabelRule::new(it, LabelAction::Pop))));
            None
        } else {
            let Some(ways) = router.toward(to) else { return };
            let Some(label) = self.label_for(ways, advertised) else { return };
            Some(label)
        };
        self.prefixes.insert(to.net, PrefixRule::new(to.net, Stack::from_iter(push)));
    }

    fn label_for(&mut self, ways: Ways, advertised: Option<Label>) -> Option<Label> {
        if let (None, Some(&known)) = (advertised, self.internal.get(&ways)) {
            return Some(known);
        }
        let label = advertised.or_else(|| self.unused.next())?;
        let action = LabelAction::Continue(ways.swaps.iter().map(|swap| swap.port).collect());
        let swaps = Some(Box::new(ways.swaps.clone()));
        self.labels.insert(label, LabelRule { swaps, ..LabelRule::new(label, action) });
        self.failover.extend(ways.backups.iter().map(|backup| backup.entry(label)));
        if advertised.is_none() {
            self.internal.insert(ways, label);
        }
        Some(label)
    }
}
