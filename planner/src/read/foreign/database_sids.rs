//! Gives a database's routers their own node SIDs and depth limits, and notes who has none.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use super::Draft;
use crate::read::MissingSr;
use crate::read::lsdb::{Database, Mapping, Node};
use crate::topology::RouterId;
use crate::{Depth, Label};

/// Each of a router's addresses is tried against each mapped range, so both are limited.
const MOST_MAPPINGS: usize = 10_000;
const MOST_ADDRESSES: usize = 4;

/// `routers` has the router of each node, by its position.
pub(super) fn add_sids(database: &Database, routers: &[RouterId], draft: &mut Draft) -> MissingSr {
    let block = commonest_block(database, draft);
    let mappings: Vec<_> = database.nodes.iter().flat_map(|node| &node.mappings).collect();
    if mappings.len() > MOST_MAPPINGS {
        draft.remark(&format!("only the first {MOST_MAPPINGS} of the mapped ranges are used"));
    }
    let mappings = &mappings[..mappings.len().min(MOST_MAPPINGS)];
    let (mut missing, mut taken) = (MissingSr::default(), HashSet::new());
    for (node, &router) in database.nodes.iter().zip(routers).filter(|(node, _)| !node.is_lan) {
        let index = own_index(node).or_else(|| mapped_index(node, mappings));
        let label = index.and_then(|index| block.clone()?.nth(index as usize));
        if label.is_none() && index.is_some() && block.is_some() {
            draft.warn_at("node SIDs beyond the SRGB left out", router);
        }
        let absolute = node.absolute_sids.iter().min_by_key(|(net, _)| net.addr().is_ipv6());
        let mut sid = absolute.map(|it| it.1).or(label).and_then(|it| Label::new(it).ok());
        if sid.take_if(|sid| !taken.insert(*sid)).is_some() {
            draft.warn_at("repeated node SIDs replaced", router);
        }
        missing.sids.extend(sid.is_none().then_some(router));
        missing.routers.extend(node.block.is_none().then_some(router));
        draft.router_mut(router).sid = sid;
        limit_depth(node, router, draft);
    }
    missing
}

fn commonest_block(database: &Database, draft: &mut Draft) -> Option<Range<u32>> {
    // For each base, this holds how many routers have it, and the highest end of their blocks.
    let mut blocks = BTreeMap::<_, (usize, u32)>::new();
    for block in database.nodes.iter().filter_map(|node| node.block.as_ref()) {
        let (count, end) = blocks.entry(block.start).or_default();
        (*count, *end) = (*count + 1, block.end.max(*end));
    }
    let (&base, &(_, end)) = blocks.iter().rev().max_by_key(|(_, (count, _))| *count)?;
    if blocks.len() > 1 {
        draft.remark(&format!(
            "the routers' SRGBs differ, so SIDs are shown in the commonest, from {base}"
        ));
    }
    Some(base..end)
}

/// The index of a router's own node SID. That of IPv4 comes before that of IPv6.
fn own_index(node: &Node) -> Option<u32> {
    let own = node.prefixes.iter().filter_map(|prefix| Some((prefix.net, prefix.sid?)));
    let (_, sid) =
        own.filter(|(_, sid)| sid.is_node).min_by_key(|(net, _)| net.addr().is_ipv6())?;
    Some(sid.index)
}

/// RFC 8661, section 3.2.3: a router's own SID comes before a mapping server's.
fn mapped_index(node: &Node, mappings: &[&Mapping]) -> Option<u32> {
    let own = node.prefixes.iter().filter(|it| !it.is_leaked && it.sid.is_none()).map(|it| it.net);
    let mut addresses =
        own.filter(|it| it.prefix_len() == it.max_prefix_len()).take(MOST_ADDRESSES);
    addresses.find_map(|net| mappings.iter().find_map(|mapping| mapping.index_of(net)))
}

fn limit_depth(node: &Node, router: RouterId, draft: &mut Draft) {
    let Some(depth) = node.max_depth.filter(|&depth| depth < Depth::MAX.get()) else { return };
    if depth < Depth::MIN.get() {
        draft.warn_at(&format!("maximum SID depths below {0} raised to {0}", Depth::MIN), router);
    }
    draft.router_mut(router).max_depth = Some(Depth::new(depth).unwrap_or(Depth::MIN));
}
