//! Link-state databases, as routers print them.

mod isis;
mod log;
mod ospf;
mod system_ids;
mod wiring;

use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;

use self::isis::Reading;
pub use self::wiring::{Attachment, Wiring};
use super::Error;
use super::error::{Fault, Parsed, quote};
use super::limits::MAX_VALUES;

/// One level of IS-IS, or one area of OSPF.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Database {
    pub scope: Scope,
    /// Routers and LANs.
    pub nodes: Vec<Node>,
    /// What was assumed in reading it.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scope {
    /// The IS-IS instance or the OSPF process.
    pub instance: String,
    pub is_ospf: bool,
    /// The level or the area.
    pub number: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// Where in the text it starts.
    pub at: usize,
    pub name: String,
    /// Its system id, where that is known, or its router id.
    pub id: String,
    pub is_lan: bool,
    /// It is the router that printed the database.
    pub is_own: bool,
    pub no_transit: bool,
    /// The attached bit: in level 1, it is a way out of the area.
    pub is_attached: bool,
    /// For IPv4 and IPv6: it lists the protocols that it supports, and not this one.
    pub lacks_family: [bool; 2],
    /// It routes IPv6 by a separate topology (RFC 5120).
    pub has_ipv6_topology: bool,
    /// It is overloaded in that topology.
    pub no_ipv6_transit: bool,
    /// Its SRGB: the labels that it takes for prefix SIDs.
    pub block: Option<Range<u32>>,
    /// For IPv4 and IPv6: its SR capability has the I flag, or the V flag, clear.
    pub lacks_sr: [bool; 2],
    /// It says how many labels it can push.
    pub limits_depth: bool,
    pub adjacencies: Vec<Adjacency>,
    pub prefixes: Vec<Prefix>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Adjacency {
    /// A position in [`Database::nodes`].
    pub to: usize,
    pub metric: u32,
    /// It belongs to the separate topology of IPv6 (RFC 5120).
    pub is_of_ipv6: bool,
    pub address: Option<IpAddr>,
    pub neighbours_address: Option<IpAddr>,
    pub sids: Vec<AdjacencySid>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AdjacencySid {
    pub label: u32,
    pub is_ipv6: bool,
    /// The B flag: its traffic may be repaired.
    pub is_protected: bool,
    /// On a LAN, the member that it leads to.
    pub member: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Prefix {
    pub net: IpNet,
    pub metric: u32,
    pub sid: Option<PrefixSid>,
    /// It has come down from level 2, or stands for all that is there.
    pub is_leaked: bool,
    /// It belongs to the separate topology of IPv6 (RFC 5120).
    pub is_of_ipv6_topology: bool,
}

/// RFC 8667, section 2.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PrefixSid {
    pub index: u32,
    pub is_node: bool,
    pub no_php: bool,
    pub explicit_null: bool,
}

impl Node {
    /// In lower case. `None` if the text gave only a hostname.
    pub fn system_id(&self) -> Option<String> {
        system_ids::is_system_id(&self.id).then(|| self.id.to_ascii_lowercase())
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", if self.is_ospf { "area" } else { "level" }, self.number)
    }
}

pub(super) fn is_database(text: &str) -> bool {
    log::lines(text).any(|(_, line)| isis::is_heading(&line) || ospf::is_heading(&line))
}

/// Every level of `show isis database detail`, which may be empty, as FRR's own SPF sees it.
pub fn isis_levels(name: &str, text: &str) -> Result<Vec<Database>, Error> {
    isis::read(text, Reading::AsFrr).map_err(|fault| fault.locate(name, text))
}

/// The level or area that is `wanted`, or else the backbone, or else the largest.
pub(super) fn read(text: &str, wanted: Option<&str>) -> Parsed<Database> {
    let mut all = isis::read(text, Reading::ByTheRfcs)?;
    all.extend(ospf::read(text)?);
    all.retain(|database| database.nodes.iter().any(|node| !node.is_lan));
    let has_instances = all.iter().any(|it| it.scope.instance != all[0].scope.instance);
    let name = |scope: &Scope| match has_instances {
        true => {
            format!("{scope} (--area {})", quote(&format!("{}/{}", scope.instance, scope.number)))
        }
        false => scope.to_string(),
    };
    let names: Vec<_> = all.iter().take(20).map(|it| name(&it.scope)).collect();
    let (names, has_choice) = (names.join(", "), all.len() > 1);
    let rank = |it: &Database| {
        (it.scope.number == if it.scope.is_ospf { 0 } else { 2 }, it.nodes.len(), !it.scope.is_ospf)
    };
    let candidates = all.into_iter().filter(|it| wanted.is_none_or(|text| it.scope.is_named(text)));
    let Some(mut chosen) = candidates.rev().max_by_key(rank) else {
        return Err(Fault::whole(match wanted.filter(|_| !names.is_empty()) {
            Some(wanted) => format!("there is no {} here, only {names}", quote(wanted)),
            None => "this database has no details; paste `show isis database detail`, or `show ip \
                     ospf database router` and `show ip ospf database network`"
                .into(),
        }));
    };
    if has_choice {
        let used = name(&chosen.scope);
        chosen.warnings.insert(0, format!("{used} is used, of {names}; --area picks another"));
    }
    Ok(chosen)
}

impl Scope {
    /// As in `2`, `level-2`, `L2`, `0.0.0.1` or `INSTANCE/2`.
    fn is_named(&self, text: &str) -> bool {
        let (instance, number) = text.rsplit_once('/').unwrap_or((&self.instance, text));
        let number = number.trim_start_matches(|c: char| !c.is_ascii_digit());
        instance == self.instance && ospf::area_number(number) == Some(self.number)
    }
}

/// Counts what a database holds, to refuse quickly one that is far too large.
#[derive(Default)]
struct Budget(usize);

impl Budget {
    fn spend(&mut self, at: usize) -> Parsed<()> {
        self.0 += 1;
        if self.0 > MAX_VALUES {
            return Err(Fault::new(at, format!("more than {MAX_VALUES} lines")));
        }
        Ok(())
    }
}
