//! FRR's `show isis database detail json`.

use super::lsp::{Listing, Lsp, Topology};
use crate::read::error::Parsed;
use crate::read::lsdb::json::{flag, items, number};
use crate::read::lsdb::model::{PrefixSid, Scope};
use crate::read::syntax::Value;

/// RFC 5120, section 7.5.
const IPV6_TOPOLOGY: u32 = 2;

/// The list is empty if the document is not an IS-IS database.
pub(super) fn listings(document: &Value) -> Parsed<Vec<Listing>> {
    let mut listings = Vec::new();
    for area in items(document, "areas") {
        let instance = area.get("area").and_then(|it| it.get("name")?.string().ok());
        for level in items(area, "levels").filter(|level| level.get("id").is_some()) {
            let is_whole = |lsp: &Value| lsp.get("pduLen").is_some();
            if level.get("lsp").is_some() || !items(level, "lsps").all(is_whole) {
                return Err(level.fault(
                    "the JSON of this FRR leaves out LSPs or neighbours; paste `show isis \
                     database detail` as text",
                ));
            }
            let instance = instance.clone().unwrap_or_default();
            listings.push(Listing {
                scope: Scope { instance, is_ospf: false, number: number(level, "id")? },
                fragments: items(level, "lsps").map(fragment).collect::<Parsed<_>>()?,
            });
        }
    }
    Ok(listings)
}

fn fragment(entry: &Value) -> Parsed<Lsp> {
    let head = entry.require("lsp")?;
    let id = head.require("id")?;
    let Some(mut lsp) = Lsp::named(entry.at, id.text()?) else {
        return id.expected("an LSP's name, such as NAME.00-00");
    };
    let sequence = entry.require("seqNumber")?;
    lsp.sequence = u32::from_str_radix(sequence.text()?.trim_start_matches("0x"), 16)
        .or_else(|_| sequence.expected("a sequence number"))?;
    // The hold time of a purged LSP is text, in brackets.
    lsp.is_purged = !entry.require("holdtime")?.integer().is_ok_and(|seconds| seconds > 0);
    lsp.set_bits(entry.require("attPOl")?.text()?);
    lsp.node.is_own = flag(head, "ownLSP");
    lsp.hostname = entry.optional("hostname", Value::string)?;
    describe_router(&mut lsp, entry)?;
    add_neighbours(&mut lsp, entry)?;
    add_prefixes(&mut lsp, entry)?;
    lsp.details =
        lsp.neighbours.len() + lsp.node.prefixes.len() + usize::from(lsp.hostname.is_some());
    Ok(lsp)
}

fn describe_router(lsp: &mut Lsp, entry: &Value) -> Parsed<()> {
    let node = &mut lsp.node;
    if let Some(protocols) = entry.optional("supportedProtocols", Value::entries)? {
        let has = |family| protocols.iter().any(|it| it.value.text().is_ok_and(|it| it == family));
        node.lacks_family = ["IPv4", "IPv6"].map(|family| !has(family));
    }
    if let Some(block) = entry.get("segmentRoutingGb") {
        let base: u32 = number(block, "globalBlockBase")?;
        node.block = Some(base..base.saturating_add(number(block, "globalBlockRange")?));
        node.lacks_sr = ["ipv4", "ipv6"].map(|family| !flag(block, family));
    }
    node.max_depth = entry.get("msd").map(|_| number(entry, "msd")).transpose()?;
    for topology in items(entry, "mt") {
        if number::<u32>(topology, "mtid")? == IPV6_TOPOLOGY {
            (node.has_ipv6_topology, node.no_ipv6_transit) = (true, flag(topology, "overloadBit"));
        }
    }
    Ok(())
}

/// Returns `None` for a topology that is not used.
fn topology(item: &Value) -> Option<Topology> {
    match item.find(&["mtName", "mt-name"]).and_then(|name| name.text().ok()) {
        None => Some(Topology::Standard),
        Some("ipv6-unicast") => Some(Topology::Ipv6),
        Some(_) => None,
    }
}

fn add_neighbours(lsp: &mut Lsp, entry: &Value) -> Parsed<()> {
    for item in items(entry, "oldReachStyle") {
        let to = item.require("isReach")?.text()?;
        lsp.add_neighbour(item.at, to, number(item, "metric")?, Topology::Narrow)?;
    }
    for item in items(entry, "extReach") {
        let Some(topology) = topology(item) else { continue };
        lsp.add_neighbour(item.at, item.require("id")?.text()?, number(item, "metric")?, topology)?;
        let address = |key| item.get(key)?.text().ok()?.parse().ok();
        if let Some(neighbour) = lsp.neighbours.last_mut() {
            neighbour.adjacency.address = address("localIfaceIp");
            neighbour.adjacency.neighbours_address = address("remoteIfaceIp");
        }
    }
    Ok(())
}

fn add_prefixes(lsp: &mut Lsp, entry: &Value) -> Parsed<()> {
    let lists = [
        ("extIpReach", "ipReach", "ipReachMetric"),
        ("ipv6Reach", "prefix", "metric"),
        ("oldIpReachStyle", "prefix", "metric"),
    ];
    for (list, net, metric) in lists {
        for item in items(entry, list) {
            let Some(topology) = topology(item) else { continue };
            let net = item.require(net)?.parse("a prefix")?;
            if lsp.add_prefix(net, number(item, metric)?, topology, flag(item, "down")) {
                let sids = item.get("subtlvs").into_iter().flat_map(|it| items(it, "sr"));
                sids.into_iter().try_for_each(|sid| add_sid(lsp, sid))?;
            }
        }
    }
    Ok(())
}

/// Gives the SID to the prefix that was added last.
fn add_sid(lsp: &mut Lsp, sid: &Value) -> Parsed<()> {
    let flags = sid.require("flags")?;
    let is_node = flag(flags, "node") && !flag(flags, "readvertised");
    let Some(prefix) = lsp.node.prefixes.last_mut() else { return Ok(()) };
    if number::<u8>(sid, "alg")? != 0 {
        return Ok(());
    }
    if sid.get("label").is_none() {
        let (no_php, explicit_null) = (flag(flags, "noPHP"), flag(flags, "explicitNull"));
        prefix.sid =
            Some(PrefixSid { index: number(sid, "index")?, is_node, no_php, explicit_null });
    } else if is_node {
        lsp.node.absolute_sids.push((prefix.net, number(sid, "label")?));
    }
    Ok(())
}
