//! A network as its owner describes it.

mod addressing;
mod exits;
mod impairment;
mod lans;
mod settings;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

pub(crate) use self::exits::Exits;
pub use impairment::Impairment;
pub use lans::{Lan, LanId};
pub use settings::{Balance, BalanceMethod, Probes, Protection, Settings};

use crate::{Depth, Label, Metric, Rate};

/// A position in [`Topology::routers`].
pub type RouterId = usize;
/// A position in [`Topology::links`].
pub type LinkId = usize;

pub(crate) const MAX_ROUTERS: usize = 10_000;
pub(crate) const MAX_LINKS: usize = 50_000;
/// A router's hosts share one /24 with their gateway.
pub(crate) const MAX_HOSTS_PER_ROUTER: usize = 250;

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Topology {
    pub settings: Settings,
    pub routers: Vec<Router>,
    /// The plain links, then one for each pair of members of each LAN.
    pub links: Vec<Link>,
    pub lans: Vec<Lan>,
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
    /// What is added to a path's cost for leaving here, for those prefixes where it is not 0.
    pub prefix_metrics: BTreeMap<IpNet, Metric>,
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
    /// Set if it stands for two members of a LAN.
    pub lan: Option<LanId>,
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
    /// Its links to other routers than `router`.
    pub more_uplinks: Vec<Uplink>,
}

/// Where a host meets a router.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Uplink {
    pub router: RouterId,
    pub interface: Option<String>,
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
    /// Send every packet over two disjoint paths.
    pub hitless: bool,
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

impl End {
    pub fn new(router: RouterId, metric: Metric) -> Self {
        Self { router, metric, interface: None, address: None, switch_port: None }
    }
}

impl Host {
    /// All its uplinks. The one to `router` comes first.
    pub fn uplinks(&self) -> Vec<Uplink> {
        let (router, switch_port) = (self.router, self.switch_port);
        let first = Uplink { router, interface: self.interface.clone(), switch_port };
        [first].into_iter().chain(self.more_uplinks.iter().cloned()).collect()
    }

    /// Replaces all its uplinks. An empty list changes nothing.
    pub fn set_uplinks(&mut self, uplinks: impl IntoIterator<Item = Uplink>) {
        let mut uplinks = uplinks.into_iter();
        let Some(first) = uplinks.next() else { return };
        Uplink { router: self.router, interface: self.interface, switch_port: self.switch_port } =
            first;
        self.more_uplinks = uplinks.collect();
    }

    pub fn routers(&self) -> impl Iterator<Item = RouterId> {
        [self.router].into_iter().chain(self.more_uplinks.iter().map(|uplink| uplink.router))
    }

    pub fn is_multihomed(&self) -> bool {
        !self.more_uplinks.is_empty()
    }
}

impl Link {
    pub fn new(a: RouterId, b: RouterId, metric: Metric) -> Self {
        let (ends, impairment) = ([a, b].map(|at| End::new(at, metric)), Impairment::default());
        Self { ends, capacity: None, srlg: Vec::new(), impairment, lan: None }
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

    /// The router itself, or the first that a host hangs from.
    pub fn router_of(&self, node: Node) -> RouterId {
        match node {
            Node::Router(router) => router,
            Node::Host(host) => self.hosts[host].router,
        }
    }

    /// Whether a hitless policy starts at a router, or may end there.
    #[doc(hidden)]
    pub fn is_hitless_end(&self, router: RouterId) -> bool {
        let ends_here = |policy: &Policy| match policy.to {
            Target::Node(Node::Router(to)) => to == router,
            Target::Node(Node::Host(to)) => self.hosts[to].routers().any(|it| it == router),
            Target::Prefix(to) => self.exits_to(to).iter().any(|exit| exit.router == router),
        };
        self.policies.iter().any(|it| it.hitless && (it.from == router || ends_here(it)))
    }

    /// Makes the traffic from a router to a node hitless, in place of any other policy for it.
    #[doc(hidden)]
    pub fn make_hitless(&mut self, from: RouterId, to: Node) {
        let covers = |policy: &Policy| {
            [to, Node::Router(self.router_of(to))].map(Target::Node).contains(&policy.to)
        };
        let others = self.policies.iter().filter(|policy| policy.from != from || !covers(policy));
        self.policies = others.cloned().collect();
        if self.router_of(to) == from {
            return;
        }
        self.policies.push(Policy {
            name: format!("hitless from {} to {}", self.routers[from].name, self.name_of(to)),
            from,
            to: Target::Node(to),
            route: Route::Loose { via: Vec::new(), avoid: Vec::new() },
            keep_waypoints: false,
            hitless: true,
        });
    }

    /// The links that join two routers, in file order.
    pub fn links_between(&self, a: RouterId, b: RouterId) -> impl Iterator<Item = LinkId> + '_ {
        let joins = move |link: &Link| link.routers() == [a, b] || link.routers() == [b, a];
        self.links.iter().enumerate().filter(move |(_, link)| joins(link)).map(|(id, _)| id)
    }
}
