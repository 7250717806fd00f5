//! The router and network LSAs of `show ip ospf database`, from FRR and from Cisco IOS.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::log::{self, value_after, word_after};
use super::{Adjacency, Budget, Database, Node, Prefix, Scope};
use crate::read::error::{Fault, Parsed};

/// RFC 6987: a router with this on all its links wants no transit.
const MAX_LINK_METRIC: u32 = 0xffff;
const MAX_AGE: u32 = 3600;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Router,
    Lan,
    Stub,
    Virtual,
}

struct Link {
    at: usize,
    kind: Kind,
    id: Option<Ipv4Addr>,
    data: Option<Ipv4Addr>,
    metric: Option<u32>,
}

/// A router's has links, and a network's has the rest.
#[derive(Default)]
struct Lsa {
    at: usize,
    links: Vec<Link>,
    prefix_length: Option<u8>,
    attached: Vec<Ipv4Addr>,
}

/// By whether it is a network's, and by link state id.
type Lsas = BTreeMap<(bool, Ipv4Addr), Lsa>;

#[derive(Default)]
struct Reader {
    process: String,
    areas: BTreeMap<(String, u32), Lsas>,
    /// The area, and whether the section is of networks; absent in a section of other LSAs.
    section: Option<(u32, bool)>,
    is_flushed: bool,
    open: Option<Ipv4Addr>,
}

pub(super) fn is_heading(line: &str) -> bool {
    line.starts_with("Router Link States (Area") || line.starts_with("Net Link States (Area")
}

pub(super) fn area_number(word: &str) -> Option<u32> {
    word.parse().ok().or_else(|| Some(word.parse::<Ipv4Addr>().ok()?.to_bits()))
}

pub(super) fn read(text: &str) -> Parsed<Vec<Database>> {
    let (mut reader, mut budget) = (Reader::default(), Budget::default());
    for (at, line) in log::lines(text) {
        budget.spend(at)?;
        reader.line(at, &line)?;
    }
    let database =
        |((instance, number), lsas)| join(Scope { instance, is_ospf: true, number }, &lsas);
    reader.areas.into_iter().map(database).collect()
}

impl Reader {
    fn line(&mut self, at: usize, line: &str) -> Parsed<()> {
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        if line.starts_with("OSPF Router with ID") {
            self.process = word_after(line, "Process ID").unwrap_or_default().into();
        } else if line.contains(" Link States") {
            let area = word_after(line, "(Area").and_then(area_number).filter(|_| is_heading(line));
            (self.section, self.open) = (area.map(|area| (area, line.starts_with("Net"))), None);
        } else if key == "LS age" {
            let age = value.trim().parse::<u32>();
            self.is_flushed = value.contains("MAXAGE") || age.is_ok_and(|age| age >= MAX_AGE);
            self.open = None;
        }
        let Some((area, is_network)) = self.section.filter(|_| !self.is_flushed) else {
            return Ok(());
        };
        let address = || value_after::<Ipv4Addr>(at, line, ":", "an IPv4 address");
        let lsas = self.areas.entry((self.process.clone(), area)).or_default();
        if key == "Link State ID" {
            let id = *self.open.insert(address()?);
            lsas.insert((is_network, id), Lsa { at, ..Lsa::default() });
        }
        let Some(lsa) = self.open.and_then(|id| lsas.get_mut(&(is_network, id))) else {
            return Ok(());
        };
        match (key, lsa.links.last_mut()) {
            ("Link connected to", _) => {
                let kinds = [("Stub", Kind::Stub), ("Transit", Kind::Lan), ("point", Kind::Router)];
                let kind = kinds.iter().find(|(word, _)| value.contains(word));
                let kind = kind.map_or(Kind::Virtual, |(_, kind)| *kind);
                lsa.links.push(Link { at, kind, id: None, data: None, metric: None });
            }
            ("Network Mask", _) => {
                lsa.prefix_length = Some(value_after(at, value, "/", "a length")?)
            }
            ("Attached Router", _) => lsa.attached.push(address()?),
            (_, Some(link)) if key.starts_with("(Link ID)") => link.id = Some(address()?),
            (_, Some(link)) if key.starts_with("(Link Data)") => link.data = Some(address()?),
            (_, Some(link)) if key.starts_with("TOS 0 Metric") => {
                link.metric = Some(value_after::<u16>(at, line, ":", "a metric")?.into());
            }
            _ => {}
        }
        Ok(())
    }
}

fn subnet(at: usize, address: Ipv4Addr, length: Option<u8>) -> Parsed<IpNet> {
    let net = length.and_then(|length| Ipv4Net::new(address, length).ok());
    Ok(net.ok_or_else(|| Fault::new(at, "this network has no valid mask"))?.trunc().into())
}

fn join(scope: Scope, lsas: &Lsas) -> Parsed<Database> {
    let mut database = Database { scope, ..Database::default() };
    let mut positions = HashMap::new();
    let mut add = |database: &mut Database, (is_lan, id): (bool, Ipv4Addr), at| {
        *positions.entry((is_lan, id)).or_insert_with(|| {
            let (name, id) = (id.to_string(), id.to_string());
            database.nodes.push(Node { at, name, id, is_lan, ..Node::default() });
            database.nodes.len() - 1
        })
    };
    lsas.iter().for_each(|(&key, lsa)| _ = add(&mut database, key, lsa.at));
    let (mut unlisted, mut virtual_links, mut guessed) = (0, 0, 0);
    for (router, (&(_, own_id), lsa)) in lsas.iter().enumerate().filter(|(_, (key, _))| !key.0) {
        for link in &lsa.links {
            let (Some(id), Some(data), Some(metric)) = (link.id, link.data, link.metric) else {
                return Err(Fault::new(link.at, "this link lacks its id, its data or its metric"));
            };
            // An unnumbered link has its interface's index there.
            let address = (data.octets()[0] != 0).then_some(data.into());
            let adjacency = |to| Adjacency { to, metric, address, ..Adjacency::default() };
            let prefix = |net| Prefix {
                net,
                metric,
                sid: None,
                is_leaked: false,
                is_of_ipv6_topology: false,
            };
            match (link.kind, lsas.get(&(link.kind == Kind::Lan, id))) {
                (Kind::Stub, _) => {
                    let net = subnet(link.at, id, ipnet::ipv4_mask_to_prefix(data).ok())?;
                    database.nodes[router].prefixes.push(prefix(net));
                }
                (Kind::Virtual, _) => virtual_links += 1,
                (Kind::Router, None) => unlisted += 1,
                (Kind::Router, Some(_)) => {
                    let to = add(&mut database, (false, id), link.at);
                    database.nodes[router].adjacencies.push(adjacency(to));
                }
                (Kind::Lan, network) => {
                    let lan = add(&mut database, (true, id), link.at);
                    database.nodes[router].adjacencies.push(adjacency(lan));
                    guessed += usize::from(network.is_none());
                    if network.is_none_or(|network| network.attached.contains(&own_id)) {
                        let back = Adjacency { to: router, ..Adjacency::default() };
                        database.nodes[lan].adjacencies.push(back);
                    }
                    if let Some(network) = network {
                        let net = subnet(network.at, id, network.prefix_length)?;
                        database.nodes[lan].name = net.to_string();
                        database.nodes[router].prefixes.push(prefix(net));
                    }
                }
            }
        }
        let node = &mut database.nodes[router];
        let is_at_most = |adjacency: &Adjacency| adjacency.metric == MAX_LINK_METRIC;
        node.no_transit = !node.adjacencies.is_empty() && node.adjacencies.iter().all(is_at_most);
    }
    let notes = [
        (unlisted, "links to a router with no LSA left out"),
        (virtual_links, "virtual links left out"),
        (
            guessed,
            "ports on a LAN with no network LSA, taken on trust (add `show ip ospf database network`)",
        ),
    ];
    let notes = notes.into_iter().filter(|(count, _)| *count > 0);
    database.warnings.extend(notes.map(|(count, what)| format!("{what}: {count}")));
    Ok(database)
}
