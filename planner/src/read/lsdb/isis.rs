//! `show isis database detail`, from FRR and from Cisco IOS XR. Lines of other TLVs are passed over.

use std::collections::{HashMap, HashSet};

use ipnet::IpNet;

use super::log::{self, Budget, value_after, word_after};
use super::model::{
    Adjacency, AdjacencySid, Database, Node, Prefix, PrefixSid, Scope, is_system_id,
};
use super::system_ids;
use crate::read::error::{Fault, Parsed};
use crate::read::syntax::lines::offset;
use crate::topology::{MAX_LINKS, MAX_ROUTERS};

/// RFC 5305, section 3: such a link is advertised, and takes no part in shortest paths.
const MAX_LINK_METRIC: u32 = 0xff_ffff;
/// Section 4 says the same of a prefix above this.
const MAX_PATH_METRIC: u32 = 0xfe00_0000;
const MOST_LEVELS: usize = 1000;
const MOST_WORDS_IN_NAME: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    /// A link at the maximum metric is left out, and an attached router has the default routes.
    ByTheRfcs,
    /// FRR routes over such a link. What it makes of the attached bit depends on the reader's
    /// other levels, so the bit is only noted.
    AsFrr,
}

/// All fragments of one router's or one LAN's LSP.
#[derive(Default)]
pub(super) struct Lsp {
    /// A system id, or a hostname that may be cut short.
    pub stem: String,
    pub pseudonode: u8,
    pub hostname: Option<String>,
    pub neighbours: Vec<Neighbour>,
    node: Node,
    last_fragment: u8,
    has_details: bool,
}

/// An adjacency, with the names that it has in the text.
pub(super) struct Neighbour {
    pub stem: String,
    pub pseudonode: u8,
    is_narrow: bool,
    adjacency: Adjacency,
    /// For each of its SIDs.
    members: Vec<Option<String>>,
}

/// What the lines of sub-TLVs belong to.
#[derive(Clone, Copy, Default, PartialEq)]
enum Open {
    #[default]
    Nothing,
    Lsp,
    Neighbour,
    Prefix,
}

#[derive(Default)]
struct Reader {
    instance: String,
    levels: Vec<(Scope, Vec<Lsp>)>,
    /// From `show isis hostname`, if that is there too.
    system_ids: HashMap<String, String>,
    open: Open,
}

fn level_in(line: &str) -> Option<u32> {
    let rest = line.strip_prefix("IS-IS ")?.split_once("Level-")?.1.to_ascii_lowercase();
    let is_heading = rest.contains("state database");
    rest.chars().next()?.to_digit(3).filter(|_| is_heading)
}

pub(super) fn is_heading(line: &str) -> bool {
    level_in(line).is_some()
}

/// Takes apart `NAME.01`.
fn node_id(word: &str) -> Option<(&str, u8)> {
    let (stem, pseudonode) = word.rsplit_once('.')?;
    Some((stem, octet(pseudonode)?)).filter(|_| !stem.is_empty())
}

/// Takes apart `NAME.01-02`.
fn fragment_id(word: &str) -> Option<((&str, u8), u8)> {
    let (id, fragment) = word.trim_end_matches('*').rsplit_once('-')?;
    node_id(id).zip(octet(fragment))
}

/// A sequence number and a checksum, as the first line of an LSP has.
fn has_lsp_numbers(line: &str) -> bool {
    let Some((_, numbers)) = line.split_once(" 0x") else { return false };
    let mut words = numbers.split_whitespace();
    words.next().is_some_and(|number| number.len() == 8)
        && words.next().is_some_and(|sum| sum.len() == 6 && sum.starts_with("0x"))
        && words.next_back().is_some_and(|bits| bits.contains('/'))
}

fn octet(digits: &str) -> Option<u8> {
    u8::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 2)
}

pub(super) fn read(text: &str, reading: Reading) -> Parsed<Vec<Database>> {
    let (mut reader, mut budget) = (Reader::default(), Budget::default());
    for (at, line) in log::lines(text) {
        budget.spend(at)?;
        reader.line(at, &line)?;
    }
    let mut levels: Vec<(Scope, Vec<Lsp>)> = Vec::new();
    for (scope, mut lsps) in reader.levels {
        lsps.retain(|lsp| lsp.has_details);
        let Some((_, earlier)) = levels.iter_mut().find(|(known, _)| *known == scope) else {
            levels.push((scope, lsps));
            continue;
        };
        // The command was run again, for all routers or for some.
        let newer: HashSet<_> = lsps.iter().map(|lsp| (&lsp.stem, lsp.pseudonode)).collect();
        earlier.retain(|lsp| !newer.contains(&(&lsp.stem, lsp.pseudonode)));
        earlier.extend(lsps);
    }
    levels.into_iter().map(|(scope, lsps)| join(scope, lsps, &reader.system_ids, reading)).collect()
}

impl Reader {
    fn line(&mut self, at: usize, line: &str) -> Parsed<()> {
        let mut words = line.split_whitespace();
        let (first, second) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        if let Some(number) = level_in(line) {
            if self.levels.len() == MOST_LEVELS {
                return Err(Fault::new(at, format!("more than {MOST_LEVELS} databases")));
            }
            let instance = if second.starts_with("Level-") { &self.instance } else { second };
            let scope = Scope { instance: instance.into(), is_ospf: false, number };
            self.levels.push((scope, Vec::new()));
            self.open = Open::Nothing;
        } else if matches!(first, "Area" | "Tag") && second.ends_with(':') && line.ends_with(second)
        {
            self.instance = second.trim_end_matches(':').into();
        } else if let Some((id, fragment)) = fragment_id(first) {
            self.start_fragment(at, line, id, fragment);
        } else if has_lsp_numbers(line) && !self.levels.is_empty() {
            // Another vendor's hostname may have spaces. Passed over, it would join two routers.
            let mut ends = line.match_indices(' ').take(MOST_WORDS_IN_NAME);
            let (id, fragment) = ends
                .find_map(|(end, _)| fragment_id(&line[..end]))
                .ok_or_else(|| Fault::new(at, "expected an LSP's name, such as NAME.00-00"))?;
            self.start_fragment(at, line, id, fragment);
        } else if let ("1" | "2" | "*" | "1,2", Some(name)) = (first, words.next())
            && is_system_id(second)
        {
            let name = line[offset(line, name)..].into();
            self.system_ids.insert(second.to_ascii_lowercase(), name);
        } else if self.open != Open::Nothing
            && let Some(lsp) = self.levels.last_mut().and_then(|(_, lsps)| lsps.last_mut())
        {
            self.open = lsp.read_tlv(at, line, self.open)?;
        }
        Ok(())
    }

    fn start_fragment(
        &mut self,
        at: usize,
        line: &str,
        (stem, pseudonode): (&str, u8),
        fragment: u8,
    ) {
        self.open = Open::Nothing;
        let Some((_, lsps)) = self.levels.last_mut() else { return };
        // The holding time follows the sequence number and the checksum.
        let mut numbers = line.split_whitespace().skip_while(|word| !word.starts_with("0x"));
        if numbers
            .nth(2)
            .is_some_and(|time| time.starts_with('(') || time.split('/').next() == Some("0"))
        {
            // The fragments that follow are not those of a namesake before it.
            if let Some(last) = lsps.last_mut().filter(|_| fragment == 0) {
                last.last_fragment = u8::MAX;
            }
            return;
        }
        let follows = |last: &&mut Lsp| {
            (&*last.stem, last.pseudonode) == (stem, pseudonode) && last.last_fragment < fragment
        };
        match lsps.last_mut().filter(follows) {
            Some(lsp) => lsp.last_fragment = fragment,
            // ISO 10589, section 7.2.5: no fragment counts without the first.
            None if fragment > 0 => return,
            None => {
                let bits = line.split_whitespace().last().unwrap_or_default();
                let is_own = line.contains("* ");
                let (is_lan, no_transit) =
                    (pseudonode > 0, bits.len() == 5 && bits.ends_with("/1"));
                let is_attached = bits.starts_with("1/");
                lsps.push(Lsp {
                    stem: stem.into(),
                    pseudonode,
                    node: Node { at, is_lan, is_own, no_transit, is_attached, ..Node::default() },
                    ..Lsp::default()
                });
            }
        }
        self.open = Open::Lsp;
    }
}

impl Lsp {
    fn read_tlv(&mut self, at: usize, line: &str, open: Open) -> Parsed<Open> {
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        let mut words = value.split_whitespace();
        self.has_details |= matches!(key, "Area Address" | "Hostname" | "Metric");
        match key {
            "Hostname" => self.hostname = Some(value.trim().into()),
            "Protocols Supported" => {
                self.node.lacks_family = ["IPv4", "IPv6"].map(|family| !value.contains(family));
            }
            "MT Router Info" if words.next() == Some("ipv6-unicast") => {
                self.node.has_ipv6_topology = true;
                self.node.no_ipv6_transit = value.contains("Overload");
            }
            "Metric" => {
                let metric = log::parse(at, words.next().unwrap_or_default(), "a metric")?;
                let kinds: Vec<_> = words.collect();
                let is_ipv6 = value.contains("IPv6 Unicast") || value.contains("MT-IPv6");
                if value.contains("MT") && value.contains("ulticast") {
                    return Ok(Open::Lsp);
                }
                let kind = kinds.iter().position(|it| it.starts_with("IS") || it.starts_with("IP"));
                let Some((kind, rest)) = kind.and_then(|kind| kinds[kind..].split_first()) else {
                    return Ok(Open::Lsp);
                };
                return match rest.iter().filter(|word| !word.starts_with('(')).collect::<Vec<_>>()[..]
                {
                    [to, ..] if kind.starts_with("IS") => {
                        self.add_neighbour(at, to, metric, is_ipv6, *kind == "IS" && !is_ipv6)
                    }
                    [address, mask] if !address.contains('/') => {
                        let net = IpNet::with_netmask(
                            log::parse(at, address, "an address")?,
                            log::parse(at, mask, "a mask")?,
                        );
                        self.add_prefix(net.map_err(|error| Fault::new(at, error))?, metric, line)
                    }
                    [net, ..] => self.add_prefix(log::parse(at, net, "a prefix")?, metric, line),
                    [] => Err(Fault::new(at, "the line ends before its neighbour or prefix")),
                };
            }
            _ if key.ends_with(" Reachability") => {
                self.has_details = true;
                let what = words.next().unwrap_or_default();
                let metric = value_after(at, value, "(Metric:", "a metric")?;
                let is_ipv6 = value.contains("ipv6-unicast");
                return match key {
                    _ if key.starts_with("MT") && !is_ipv6 => Ok(Open::Lsp),
                    _ if key.contains("IP") => {
                        self.add_prefix(log::parse(at, what, "a prefix")?, metric, line)
                    }
                    _ => self.add_neighbour(at, what, metric, is_ipv6, key == "IS Reachability"),
                };
            }
            "Segment Routing" if value.contains("Base:") => {
                let base: u32 = value_after(at, value, "Base:", "a label")?;
                let size: u32 = value_after(at, value, "Range:", "a number of labels")?;
                self.node.block = Some(base..base.saturating_add(size));
                self.node.lacks_sr = ["I:0", "V:0"].map(|flag| value.contains(flag));
            }
            "Node Maximum SID Depth" | "Label Imposition" => self.node.limits_depth = true,
            _ if open == Open::Prefix && key.ends_with("Prefix-SID Index") => {
                self.add_prefix_sid(at, line)?
            }
            _ if open == Open::Neighbour => self.describe_neighbour(at, key, value)?,
            _ => {}
        }
        Ok(open)
    }

    fn add_neighbour(
        &mut self,
        at: usize,
        to: &str,
        metric: u32,
        is_of_ipv6: bool,
        is_narrow: bool,
    ) -> Parsed<Open> {
        let (stem, pseudonode) =
            node_id(to).ok_or_else(|| Fault::new(at, "expected a neighbour such as NAME.00"))?;
        self.node.has_ipv6_topology |= is_of_ipv6;
        let adjacency = Adjacency { metric, is_of_ipv6, ..Adjacency::default() };
        let stem = stem.into();
        self.neighbours.push(Neighbour {
            stem,
            pseudonode,
            is_narrow,
            adjacency,
            members: Vec::new(),
        });
        Ok(Open::Neighbour)
    }

    fn add_prefix(&mut self, net: IpNet, metric: u32, line: &str) -> Parsed<Open> {
        if metric > MAX_PATH_METRIC {
            return Ok(Open::Lsp);
        }
        // The up/down bit, as FRR and IOS XR print it.
        let is_leaked = line.contains(" Down") || line.contains("Interarea");
        let is_of_ipv6_topology = line.contains("MT") && net.addr().is_ipv6();
        let net = net.trunc();
        self.node.prefixes.push(Prefix { net, metric, sid: None, is_leaked, is_of_ipv6_topology });
        Ok(Open::Prefix)
    }

    /// Only that of algorithm 0 follows the IGP's own metrics.
    fn add_prefix_sid(&mut self, at: usize, line: &str) -> Parsed<()> {
        let has = |flags: &[&str]| line.split([' ', ':', ',']).any(|word| flags.contains(&word));
        let sid = PrefixSid {
            index: value_after(at, line, "Index:", "a SID index")?,
            // One that came from another level names a router of that level.
            is_node: (has(&["NODE"]) || line.contains(" N:1"))
                && !has(&["READVERTISED"])
                && !line.contains(" R:1"),
            no_php: has(&["NO-PHP"]) || line.contains(" P:1"),
            explicit_null: has(&["EXPLICIT-NULL"]) || line.contains(" E:1"),
        };
        if matches!(word_after(line, "Algorithm:"), None | Some("0" | "SPF")) {
            self.node.prefixes.last_mut().into_iter().for_each(|prefix| prefix.sid = Some(sid));
        }
        Ok(())
    }

    fn describe_neighbour(&mut self, at: usize, key: &str, value: &str) -> Parsed<()> {
        let Some(Neighbour { adjacency, members, .. }) = self.neighbours.last_mut() else {
            return Ok(());
        };
        let label = match key {
            "Adjacency-SID" | "Lan-Adjacency-SID" => value_after(at, value, " ", "a label")?,
            "ADJ-SID" | "LAN-ADJ-SID" => value_after(at, value, "Adjacency-sid:", "a label")?,
            _ => {
                let word = value.trim();
                match key.trim_end_matches("(es)") {
                    "Local Interface IP Address" | "Interface IP Address" => {
                        adjacency.address = word.parse().ok()
                    }
                    "Remote Interface IP Address" | "Neighbor IP Address" => {
                        adjacency.neighbours_address = word.parse().ok();
                    }
                    "Neighbor-ID" => {
                        members.last_mut().into_iter().for_each(|it| *it = Some(word.into()))
                    }
                    _ => {}
                }
                return Ok(());
            }
        };
        // Without the V flag it is an index, which no router that we know of uses.
        if value.contains("V:1") {
            adjacency.sids.push(AdjacencySid {
                label,
                is_ipv6: value.contains("F:1"),
                is_protected: value.contains("B:1"),
                member: None,
            });
            members.push(word_after(value, "System ID:").map(Into::into));
        }
        Ok(())
    }
}

/// Turns names into positions.
fn join(
    scope: Scope,
    lsps: Vec<Lsp>,
    known_ids: &HashMap<String, String>,
    reading: Reading,
) -> Parsed<Database> {
    let lans = lsps.iter().filter(|lsp| lsp.node.is_lan).count();
    if lsps.len() - lans > MAX_ROUTERS || lans > MAX_LINKS {
        return Err(Fault::whole(format!("more than {MAX_ROUTERS} routers or {MAX_LINKS} LANs")));
    }
    let directory = system_ids::Directory::of(&lsps, known_ids);
    let mut database = Database { scope, warnings: directory.doubts(), ..Database::default() };
    let by_the_rfcs = reading == Reading::ByTheRfcs;
    let (mut unlisted, mut out_of_use) = (0, 0);
    let names: Vec<_> =
        lsps.iter().map(|it| it.hostname.clone().unwrap_or(it.stem.clone())).collect();
    for (index, lsp) in lsps.into_iter().enumerate() {
        let (mut node, owner) = (lsp.node, directory.owner_of(index));
        (node.name, node.id) = (names[owner].clone(), directory.id_of(owner).unwrap_or(lsp.stem));
        if node.is_lan {
            node.name += &format!(".{:02x}", lsp.pseudonode);
        }
        // In transition from narrow metrics, a router lists everything twice.
        let has_wide = lsp.neighbours.iter().any(|it| !it.is_narrow && !it.adjacency.is_of_ipv6);
        for neighbour in lsp.neighbours.into_iter().filter(|it| !(it.is_narrow && has_wide)) {
            let mut adjacency = neighbour.adjacency;
            for (sid, member) in adjacency.sids.iter_mut().zip(neighbour.members) {
                sid.member = member.and_then(|stem| directory.find(&stem, 0));
            }
            match directory.find(&neighbour.stem, neighbour.pseudonode) {
                _ if by_the_rfcs && adjacency.metric >= MAX_LINK_METRIC => out_of_use += 1,
                Some(to) => node.adjacencies.push(Adjacency { to, ..adjacency }),
                None => unlisted += 1,
            }
        }
        // RFC 1195, section 3.2: a router that is attached is the way out of its area.
        if by_the_rfcs && node.is_attached && !node.no_transit && database.scope.number == 1 {
            let families = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
            let has = |all: &IpNet| node.prefixes.iter().any(|prefix| all.contains(&prefix.net));
            let defaults: Vec<_> = families.into_iter().filter(has).collect();
            node.prefixes.extend(defaults.into_iter().map(|net| Prefix {
                net,
                metric: 0,
                sid: None,
                is_leaked: true,
                is_of_ipv6_topology: false,
            }));
        }
        database.nodes.push(node);
    }
    for (count, why) in
        [(out_of_use, "at the maximum metric"), (unlisted, "to a router with no LSP")]
    {
        database
            .warnings
            .extend((count > 0).then(|| format!("adjacencies {why} left out: {count}")));
    }
    Ok(database)
}
