//! The one link-state model: what IS-IS and OSPF say of a network, whoever printed it.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::sync::Arc;

use ipnet::IpNet;

/// One level of IS-IS, or one area of OSPF.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Database {
    pub scope: Scope,
    /// Routers and LANs.
    pub nodes: Vec<Node>,
    /// What was assumed in reading it.
    pub warnings: Vec<String>,
    /// Empty for IS-IS.
    pub ospf: OspfArea,
}

/// What an area of OSPF has beside its routers and LANs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OspfArea {
    pub daemon: OspfDaemon,
    pub is_v3: bool,
    /// Its routers choose among external routes by cost alone (RFC 2328, section 16.4.1).
    pub follows_rfc_1583: bool,
    /// A stub area or an NSSA, which has no type 5 LSAs.
    pub is_stub: bool,
    /// Virtual links belong to it, or cross it. They are not among the adjacencies.
    pub has_virtual_links: bool,
    /// The type 5 LSAs, which the areas share, or an NSSA's type 7 LSAs.
    pub externals: Arc<[External]>,
}

/// The daemons differ in how they print their databases, and in where they depart from the RFCs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OspfDaemon {
    #[default]
    Ospfd,
    Ospf6d,
    Bird,
}

/// A route from outside OSPF.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct External {
    pub net: IpNet,
    /// The router id of its ASBR, which may be in another area.
    pub router: Ipv4Addr,
    pub metric: u32,
    /// Its metric counts before any cost within OSPF.
    pub is_type_2: bool,
    pub forwarding_address: Option<IpAddr>,
    /// The P bit of a type 7 LSA: it may be translated to type 5.
    pub propagates: bool,
}

/// An ABR's cost to something in another area.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub to: Target,
    pub metric: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Prefix(IpNet),
    /// An ASBR, by its router id.
    Asbr(Ipv4Addr),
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
    /// The text does not tell whether it carries transit.
    pub may_refuse_transit: bool,
    /// The attached bit: in level 1, the router leads out of the area.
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
    /// How many labels it can push, if it says (RFC 8491).
    pub max_depth: Option<u8>,
    /// Its node SIDs that are labels, and not indexes.
    pub absolute_sids: Vec<(IpNet, u32)>,
    /// What it advertises as a mapping server.
    pub mappings: Vec<Mapping>,
    /// OSPF's B bit: it is an area border router.
    pub is_abr: bool,
    /// OSPF's E bit: it may bring in external routes.
    pub is_asbr: bool,
    pub adjacencies: Vec<Adjacency>,
    /// In OSPF, these are only the prefixes within the area. A LAN's prefix is listed for each of its members.
    pub prefixes: Vec<Prefix>,
    pub summaries: Vec<Summary>,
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
    /// For the router that printed the database: the interfaces that it may be on, if that is known.
    pub interfaces: Vec<String>,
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
    /// It was leaked from level 2, or it is the default route of an attached router.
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

/// SIDs for the prefixes of routers that advertise none (RFC 8661).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mapping {
    pub first: IpNet,
    /// The number of consecutive prefixes of that length.
    pub count: u32,
    /// The SID index of the first prefix.
    pub index: u32,
}

impl Mapping {
    pub fn index_of(&self, net: IpNet) -> Option<u32> {
        let bits = |net: IpNet| match net.addr() {
            IpAddr::V4(address) => u128::from(address.to_bits()),
            IpAddr::V6(address) => address.to_bits(),
        };
        let lengths = |net: IpNet| (net.prefix_len(), net.max_prefix_len());
        let host_bits = u32::from(net.max_prefix_len() - net.prefix_len());
        let step = bits(net).checked_sub(bits(self.first))?.checked_shr(host_bits)?;
        let step = u32::try_from(step).ok().filter(|&step| step < self.count)?;
        self.index.checked_add(step).filter(|_| lengths(net) == lengths(self.first))
    }
}

impl Prefix {
    pub fn new(net: IpNet, metric: u32) -> Self {
        Self { net, metric, sid: None, is_leaked: false, is_of_ipv6_topology: false }
    }
}

impl Node {
    /// The system id in lower case, or `None` if the text gave only a hostname.
    pub fn system_id(&self) -> Option<String> {
        is_system_id(&self.id).then(|| self.id.to_ascii_lowercase())
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", if self.is_ospf { "area" } else { "level" }, self.number)
    }
}

pub(super) fn is_system_id(word: &str) -> bool {
    let is_group = |group: &str| group.len() == 4 && group.bytes().all(|it| it.is_ascii_hexdigit());
    word.len() == 14 && word.split('.').all(is_group)
}
