//! A network as its owner describes it.

mod addressing;
mod impairment;
mod settings;

use std::net::IpAddr;

use ipnet::IpNet;

pub use impairment::Impairment;
pub use settings::{Balance, BalanceMethod, Probes, Protection, Settings};

use crate::{Depth, Label, Metric, Rate};

/// A position in [`Topology::routers`].
pub type RouterId = usize;
/// A position in [`Topology::links`].
pub type LinkId = usize;

pub(crate) const MAX_ROUTERS: usize = 4000;
pub(crate) const MAX_LINKS: usize = 50_000;
/// A router's hosts share one /24 with their gateway.
pub(crate) const MAX_HOSTS_PER_ROUTER: usize = 250;

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Topology {
    pub settings: Settings,
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub hosts: Vec<Host>,
    pub policies: Vec<Policy>,
    pub demands: Vec<Demand>,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Router {
    pub name: String,
    pub sid: Option<Label>,
    pub max_depth: Option<Depth>,
    /// Where to draw it: x or longitude, then y or latitude, with y growing upward.
    pub position: Option<[f64; 2]>,
    /// Networks behind this router, besides those of its hosts.
    pub prefixes: Vec<IpNet>,
    /// Interfaces that face those networks.
    pub interfaces: Vec<String>,
    /// Where its agent listens: `unix:PATH` or `HOST:PORT`.
    pub agent: Option<String>,
    /// Set if the router is a BMv2 switch rather than XDP.
    pub switch: Option<Switch>,
    /// It carries only traffic that starts or ends here, as with IS-IS's overload bit.
    pub no_transit: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Switch {
    /// Its P4Runtime server: `unix:PATH` or `HOST:PORT`. A lab fills this in.
    pub address: Option<String>,
    pub device_id: u64,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// `a`, then `b`.
    pub ends: [End; 2],
    pub capacity: Option<Rate>,
    pub srlg: Vec<String>,
    pub impairment: Impairment,
}

/// Where a link meets a router.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct End {
    pub router: RouterId,
    /// The cost of leaving by this end.
    pub metric: Metric,
    pub interface: Option<String>,
    pub address: Option<IpAddr>,
    /// The port's number, on a BMv2 switch.
    pub switch_port: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Host {
    pub name: String,
    pub router: RouterId,
    /// With the length of its subnet; at most one of each family.
    pub addresses: Vec<IpNet>,
    pub mac: Option<[u8; 6]>,
    /// The router's interface toward it.
    pub interface: Option<String>,
    /// The router's port toward it, on a BMv2 switch.
    pub switch_port: Option<u16>,
}

/// A host or a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Router(RouterId),
    /// A position in [`Topology::hosts`].
    Host(usize),
}

/// Steers the traffic that enters at one router, for one destination.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    pub name: String,
    pub from: RouterId,
    pub to: Target,
    pub route: Route,
    /// Repair to the next segment rather than to the destination.
    pub keep_waypoints: bool,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    /// Every prefix of a router, or a host's addresses.
    Node(Node),
    /// All or part of a prefix that some router has.
    Prefix(IpNet),
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Route {
    /// Every router of the path, the ingress and the egress included.
    Strict(Vec<RouterId>),
    /// Shortest paths through `via`, in order, that stay off `avoid`.
    Loose { via: Vec<RouterId>, avoid: Vec<LinkId> },
}

/// Expected traffic. One that ends at a host is a declared flow: it keeps to one path.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Demand {
    pub from: Node,
    pub to: Node,
    pub rate: Rate,
}

impl Link {
    pub fn new(a: RouterId, b: RouterId, metric: Metric) -> Self {
        let end =
            |router| End { router, metric, interface: None, address: None, switch_port: None };
        let impairment = Impairment::default();
        Self { ends: [end(a), end(b)], capacity: None, srlg: Vec::new(), impairment }
    }

    pub fn routers(&self) -> [RouterId; 2] {
        [self.ends[0].router, self.ends[1].router]
    }
}

impl Topology {
    pub fn router_named(&self, name: &str) -> Option<RouterId> {
        self.routers.iter().position(|router| router.name == name)
    }

    pub fn node_named(&self, name: &str) -> Option<Node> {
        let host = || self.hosts.iter().position(|host| host.name == name);
        self.router_named(name).map(Node::Router).or_else(|| host().map(Node::Host))
    }

    pub fn name_of(&self, node: Node) -> &str {
        match node {
            Node::Router(router) => &self.routers[router].name,
            Node::Host(host) => &self.hosts[host].name,
        }
    }

    /// The router itself, or the one that a host hangs from.
    pub fn router_of(&self, node: Node) -> RouterId {
        match node {
            Node::Router(router) => router,
            Node::Host(host) => self.hosts[host].router,
        }
    }

    /// The links that join two routers, in file order.
    pub fn links_between(&self, a: RouterId, b: RouterId) -> impl Iterator<Item = LinkId> + '_ {
        let joins = move |link: &Link| link.routers() == [a, b] || link.routers() == [b, a];
        self.links.iter().enumerate().filter(move |(_, link)| joins(link)).map(|(id, _)| id)
    }
}
