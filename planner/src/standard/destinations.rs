//! The prefixes of one level, each with the routers that advertise it.

use std::collections::BTreeMap;

use ipnet::IpNet;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::families::Families;
use crate::ir::Exit;
use crate::read::lsdb::{Database, Prefix, PrefixSid};
use crate::topology::RouterId;

/// A prefix, and the routers that advertise it.
#[derive(Clone)]
pub(super) struct Destination {
    pub net: IpNet,
    pub exits: SmallVec<[Exit; 2]>,
    /// The prefix's SID, as each exit advertises it.
    pub sids: SmallVec<[Option<PrefixSid>; 2]>,
    pub is_leaked: bool,
}

impl Destination {
    pub(super) fn new(net: IpNet, is_leaked: bool) -> Self {
        Self { net, exits: SmallVec::new(), sids: SmallVec::new(), is_leaked }
    }

    pub(super) fn index(&self) -> Option<u32> {
        self.sids.iter().flatten().map(|sid| sid.index).min()
    }

    pub(super) fn is_ipv6(&self) -> bool {
        self.net.addr().is_ipv6()
    }

    /// A router may list a prefix twice, as its own and as redistributed.
    pub(super) fn add_exit(&mut self, router: RouterId, metric: u32, sid: Option<PrefixSid>) {
        match self.exits.iter().position(|exit| exit.router == router) {
            Some(known) => {
                self.exits[known].metric = metric.min(self.exits[known].metric);
                self.sids[known] = self.sids[known].or(sid);
            }
            None => {
                self.exits.push(Exit { router, metric });
                self.sids.push(sid);
            }
        }
    }
}

pub(super) fn advertised(database: &Database, families: Families) -> Vec<Destination> {
    let mut all = BTreeMap::new();
    let routers = database.nodes.iter().enumerate().filter(|(_, node)| families.is_run_by(node));
    for (router, node) in routers {
        for &Prefix { net, metric, sid, is_leaked, .. } in
            node.prefixes.iter().filter(|prefix| families.routes(prefix))
        {
            let is_leaked = is_leaked && database.scope.number == 1;
            let to = all.entry(net).or_insert_with(|| Destination::new(net, is_leaked));
            match (to.is_leaked, is_leaked) {
                (true, false) => *to = Destination::new(net, false),
                (false, true) => continue,
                _ => {}
            }
            to.add_exit(router, metric, sid);
        }
    }
    // RFC 8660, section 2.5.1: of two prefixes with one SID, IPv4 wins, then the shorter, then the
    // lower.
    let mut all: Vec<_> = all.into_values().collect();
    all.sort_by_key(|to| (to.is_ipv6(), to.net.prefix_len()));
    let mut indexes = FxHashSet::default();
    for to in all.iter_mut().filter(|to| to.index().is_some_and(|index| !indexes.insert(index))) {
        to.sids.fill(None);
    }
    all
}

/// RFC 1195, section 3.2: a router with the attached bit is a way out of its area. FRR takes it
/// for one even if it is overloaded.
///
/// In FRR, an advertised `::/0` competes with those routers by distance. An advertised `0.0.0.0/0`
/// beats them at any distance, so they come after it, and serve while it cannot be reached.
pub(super) fn add_attached(all: &mut Vec<Destination>, database: &Database, families: Families) {
    let nodes = database.nodes.iter().enumerate();
    let attached = nodes.filter(|(_, it)| it.is_attached && !it.is_own && families.is_run_by(it));
    let attached: Vec<_> = attached.map(|(router, _)| router).collect();
    let defaults = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
    for net in defaults.into_iter().filter(|&net| families.has(net) && !attached.is_empty()) {
        let rival = all.iter().position(|to| to.net == net && to.is_ipv6());
        let position = rival.unwrap_or_else(|| {
            all.push(Destination::new(net, true));
            all.len() - 1
        });
        attached.iter().for_each(|&router| all[position].add_exit(router, 0, None));
    }
}
