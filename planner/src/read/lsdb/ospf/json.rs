//! FRR's `show ip ospf database ... json` and `show ipv6 ospf6 database detail json`.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::lsa::{
    Kind, Link, LinkType, Lsa, MAX_AGE, Process, area_number, sequence_number, subnet,
};
use super::ospf6d::KINDS;
use crate::read::error::Parsed;
use crate::read::lsdb::json::{items, number};
use crate::read::lsdb::model::OspfDaemon;
use crate::read::syntax::Value;

const SECTIONS: [(&str, Kind); 6] = [
    ("routerLinkStates", Kind::Router),
    ("networkLinkStates", Kind::Network),
    ("summaryLinkStates", Kind::Summary),
    ("asbrSummaryLinkStates", Kind::AsbrSummary),
    ("nssaExternalLinkStates", Kind::External),
    ("asExternalLinkStates", Kind::External),
];

/// Returns the process of OSPFv2, and that of OSPFv3.
pub(super) fn read(documents: &[Value]) -> Parsed<[Process; 2]> {
    let mut v2 = Process::default();
    let mut v3 = Process { daemon: OspfDaemon::Ospf6d, is_v3: true, ..Process::default() };
    for document in documents {
        read_v2(document, &mut v2)?;
        let areas = items(document, "areaScopedLinkStateDb");
        for section in areas.chain(items(document, "asScopedLinkStateDb")) {
            let area = section.optional("areaId", area)?;
            for entry in items(section, "lsa").filter(|it| it.get("checksum").is_some()) {
                v3_lsa(entry)?.into_iter().for_each(|lsa| v3.add(area, lsa));
            }
        }
    }
    Ok([v2, v3])
}

fn area(value: &Value) -> Parsed<u32> {
    area_number(&value.id()?).map_or_else(|| value.expected("an area"), Ok)
}

fn address(table: &Value, key: &str) -> Parsed<Ipv4Addr> {
    table.require(key)?.parse("an IPv4 address")
}

fn text<'a>(table: &'a Value, key: &str) -> &'a str {
    table.get(key).and_then(|value| value.text().ok()).unwrap_or_default()
}

/// The values of the object under `key`, if there is one.
fn values<'a>(table: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    let entries = table.get(key).and_then(|value| value.entries().ok());
    entries.unwrap_or_default().iter().map(|entry| &entry.value)
}

fn read_v2(document: &Value, process: &mut Process) -> Parsed<()> {
    for (key, kind) in SECTIONS {
        for entry in items(document, key) {
            process.add(None, v2_lsa(entry, kind)?);
        }
        let areas = document.get(key).and_then(|section| section.get("areas"));
        for listed in areas.map_or(Ok(&[][..]), Value::entries)? {
            let area = area(&Value::word(listed.at, &listed.key))?;
            for entry in listed.value.list()? {
                process.stub_areas.extend((kind == Kind::External).then_some(area));
                process.add(Some(area), v2_lsa(entry, kind)?);
            }
        }
    }
    Ok(())
}

fn v2_lsa(entry: &Value, kind: Kind) -> Parsed<Lsa> {
    let id = address(entry, "linkStateId")?;
    let mut lsa = Lsa {
        at: entry.at,
        kind,
        id: Some(id.to_bits()),
        router: Some(address(entry, "advertisingRouter")?),
        sequence: sequence_number(text(entry, "lsaSeqNumber")).unwrap_or_default(),
        is_flushed: number::<u32>(entry, "lsaAge")? >= MAX_AGE,
        ..Lsa::default()
    };
    if kind == Kind::Router {
        let bits: u8 = number(entry, "flags")?;
        (lsa.is_abr, lsa.is_asbr) = (bits & 1 != 0, bits & 2 != 0);
        for described in values(entry, "routerLinks") {
            let (kind, to, data) = match text(described, "linkType") {
                "Stub Network" => (LinkType::Stub, "networkAddress", "networkMask"),
                "a Transit Network" => {
                    (LinkType::Lan, "designatedRouterAddress", "routerInterfaceAddress")
                }
                "a Virtual Link" => {
                    (LinkType::Virtual, "neighborRouterId", "routerInterfaceAddress")
                }
                _ => (LinkType::Router, "neighborRouterId", "routerInterfaceAddress"),
            };
            let (to, data) = (address(described, to)?, address(described, data)?);
            let metric = number::<u16>(described, "tos0Metric")?.into();
            lsa.links.push(Link::new(described.at, kind, (to, 0), Some(data), metric)?);
        }
        return Ok(lsa);
    }
    lsa.prefixes.push((subnet(entry.at, id.into(), Some(number(entry, "networkMask")?))?, 0));
    match kind {
        Kind::Network => {
            lsa.network = Some((id, 0));
            // FRR has spelt the key both ways.
            let attached = values(entry, "attchedRouters").chain(values(entry, "attachedRouters"));
            let attached = attached.map(|it| address(it, "attachedRouterId"));
            lsa.attached = attached.collect::<Parsed<_>>()?;
        }
        Kind::External => {
            lsa.metric = Some(number(entry, "metric")?);
            lsa.is_type_2 = text(entry, "metricType").starts_with("E2");
            lsa.propagates = text(entry, "options").contains("N/P");
            let forward = entry.find(&["forwardAddress", "nssaForwardAddress"]);
            let forward = forward.map(|it| it.parse::<Ipv4Addr>("an address")).transpose()?;
            lsa.forwarding_address = forward.filter(|it| !it.is_unspecified()).map(Into::into);
        }
        _ => (lsa.metric, lsa.asbr) = (Some(number(entry, "tos0Metric")?), Some(id)),
    }
    Ok(lsa)
}

/// Returns `None` for a type that is not used.
fn v3_lsa(entry: &Value) -> Parsed<Option<Lsa>> {
    let kind = KINDS.iter().find(|(name, _)| *name == text(entry, "type"));
    let Some(&(_, kind)) = kind else { return Ok(None) };
    let (id, router) = (address(entry, "linkStateId")?, address(entry, "advertisingRouter")?);
    let mut lsa = Lsa {
        at: entry.at,
        kind,
        id: Some(id.to_bits()),
        router: Some(router),
        sequence: number::<i64>(entry, "lsSequenceNumber")? as i32,
        is_flushed: number::<u32>(entry, "age")? >= MAX_AGE,
        ..Lsa::default()
    };
    let bits = text(entry, "bits");
    match kind {
        Kind::Router => {
            let has = |option| text(entry, "options").split('|').any(|it| it == option);
            (lsa.is_abr, lsa.is_asbr) = (bits.contains('B'), bits.contains('E'));
            lsa.no_transit = !has("R") || !has("V6");
            for described in items(entry, "lsaDescription") {
                let kind = match text(described, "type") {
                    "Point-To-Point" => LinkType::Router,
                    "Transit-Network" => LinkType::Lan,
                    _ => LinkType::Virtual,
                };
                let interface = address(described, "neighborInterfaceId")?.to_bits();
                let to = (address(described, "neighborRouterId")?, interface);
                let metric = number::<u16>(described, "metric")?.into();
                lsa.links.push(Link::new(described.at, kind, to, None, metric)?);
            }
        }
        Kind::Network => {
            lsa.network = Some((router, id.to_bits()));
            let attached = items(entry, "attachedRouter").map(|it| it.parse("a router id"));
            lsa.attached = attached.collect::<Parsed<_>>()?;
        }
        Kind::Prefixes => {
            if text(entry, "reference") == "Network" {
                lsa.network = Some((router, address(entry, "referenceId")?.to_bits()));
            }
            for it in items(entry, "prefix").filter(|it| !text(it, "prefixOption").contains("NU")) {
                lsa.prefixes.push((v3_prefix(it)?, number::<u16>(it, "metric")?.into()));
            }
        }
        Kind::AsbrSummary => {
            lsa.asbr = Some(address(entry, "destinationRouterId")?);
            lsa.metric = Some(number(entry, "metric")?);
        }
        _ => {
            lsa.prefixes.push((v3_prefix(entry)?, 0));
            (lsa.metric, lsa.is_type_2) = (Some(number(entry, "metric")?), bits.contains('E'));
            lsa.forwarding_address = text(entry, "forwardingAddress").parse().ok();
        }
    }
    Ok(Some(lsa))
}

/// An external default route is printed without its length.
fn v3_prefix(entry: &Value) -> Parsed<IpNet> {
    match text(entry, "prefix") {
        "::" => Ok(IpNet::V6(Default::default())),
        _ => Ok(entry.require("prefix")?.parse::<IpNet>("a prefix")?.trunc()),
    }
}
