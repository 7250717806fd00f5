//! A link-state database as a topology.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Draft;
use super::edge::Edge;
use crate::read::error::Parsed;
use crate::read::lsdb::{self, Attachment, Database, Node};
use crate::read::syntax::Value;
use crate::topology::End;
use crate::{Label, Metric};

pub(crate) fn read(text: &str, area: Option<&str>, draft: &mut Draft) -> Parsed<()> {
    let database = lsdb::read(text, area)?;
    database.warnings.iter().for_each(|warning| draft.remark(warning));
    let routers = add_routers(&database, draft)?;
    let [has_ipv4, has_ipv6] = database.topologies();
    if has_ipv4 && has_ipv6 {
        draft.remark("IPv6 has a topology of its own, and is planned on that of IPv4");
    }
    let wiring = database.wiring(!has_ipv4);
    for &router in &wiring.one_sided {
        draft.warn(
            "adjacencies that the other end does not list left out",
            &database.nodes[router].name,
        );
    }
    let end = |draft: &mut Draft, at: &Attachment| {
        if at.adjacency.metric == 0 {
            draft.warn_at("metrics of 0 raised to 1", routers[at.router]);
        }
        let metric = metric(at.adjacency.metric).unwrap_or(Metric::MIN);
        End { address: at.address, ..End::new(routers[at.router], metric) }
    };
    // Two routers that elect a designated one are still just a link.
    let pairs = wiring.lans.iter().filter_map(|(_, members)| members[..].try_into().ok());
    for ends in wiring.links.iter().copied().chain(pairs) {
        let mut edge = Edge::new(database.nodes[ends[0].router].at, 0, 0);
        edge.link.ends = ends.map(|at| end(draft, &at));
        draft.add_weighed_edge(edge)?;
    }
    for (lan, members) in wiring.lans.iter().filter(|(_, members)| members.len() > 2) {
        let members = members.iter().map(|at| end(draft, at)).collect();
        draft.add_lan(database.nodes[*lan].at, &database.nodes[*lan].name, members);
    }
    Ok(())
}

/// `None` for 0.
fn metric(value: u32) -> Option<Metric> {
    Metric::new(value.min(Metric::MAX.get())).ok()
}

/// Returns each node's router.
fn add_routers(database: &Database, draft: &mut Draft) -> Parsed<Vec<usize>> {
    let mut bases = BTreeMap::<_, usize>::new();
    for block in database.nodes.iter().filter_map(|node| node.block.as_ref()) {
        *bases.entry(block.start).or_default() += 1;
    }
    let base = bases.iter().rev().max_by_key(|(_, count)| **count).map(|(base, _)| *base);
    if let Some(base) = base.filter(|_| bases.len() > 1) {
        draft.remark(&format!(
            "the routers' SRGBs differ, so SIDs are shown in the commonest, from {base}"
        ));
    }
    let (mut ids, mut sids) = (Vec::new(), HashSet::new());
    for (index, node) in database.nodes.iter().enumerate() {
        if node.is_lan {
            ids.push(0);
            continue;
        }
        let id =
            draft.add_router(&Value::word(node.at, &index.to_string()), Some(&node.name), None)?;
        let mut sid = node_sid(node).and_then(|index| Label::new(base?.checked_add(index)?).ok());
        if sid.take_if(|sid| !sids.insert(*sid)).is_some() {
            draft.warn_at("repeated node SIDs replaced", id);
        }
        if node.limits_depth {
            draft.warn_at("maximum SID depths not applied, as `max_depth` in TOML would", id);
        }
        let mut least = HashMap::new();
        let router = draft.router_mut(id);
        (router.sid, router.no_transit) = (sid, node.no_transit);
        for prefix in &node.prefixes {
            let known = least.entry(prefix.net).or_insert_with(|| {
                router.prefixes.push(prefix.net);
                prefix.metric
            });
            *known = prefix.metric.min(*known);
        }
        router.prefix_metrics =
            least.into_iter().filter_map(|(net, it)| Some((net, metric(it)?))).collect();
        ids.push(id);
    }
    Ok(ids)
}

/// That of IPv4, if there are both.
fn node_sid(node: &Node) -> Option<u32> {
    let own = node.prefixes.iter().filter_map(|prefix| Some((prefix.net, prefix.sid?)));
    own.filter(|(_, sid)| sid.is_node)
        .min_by_key(|(net, _)| net.addr().is_ipv6())
        .map(|it| it.1.index)
}
