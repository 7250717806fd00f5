//! The machines, links and addresses that both twins have.
//!
//! ```text
//! ha -- a ------ b ------ c -- hc
//!      /|        |       /|
//!     | d ----- LAN ----' |
//!     |                   |
//!     '----- spare ------ e -- he
//! ```
//!
//! Every metric is 10. The spare link is outside IS-IS, so `e` has only one adjacency.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

pub(super) type Machine = &'static str;

pub(super) const MACHINES: [Machine; 8] = ["a", "b", "c", "d", "e", "ha", "hc", "he"];
pub(super) const ROUTERS: [Machine; 5] = ["a", "b", "c", "d", "e"];
pub(super) const HOSTS: [Machine; 3] = ["ha", "hc", "he"];
pub(super) const METRIC: u32 = 10;

/// It originates IS-IS's default route, and is the LAN's designated router.
pub(super) const BORDER: Machine = "c";
/// They can announce [`BGP_RANGE`] to [`BGP_CLIENT`].
pub(super) const BGP_EXITS: [Machine; 2] = ["b", "d"];
pub(super) const BGP_CLIENT: Machine = "a";
pub(super) const BGP_RANGE: &str = "203.0.113.0/24";

pub(super) fn number(machine: Machine) -> u8 {
    MACHINES.iter().position(|it| *it == machine).unwrap() as u8 + 1
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Family {
    V4,
    V6,
}

pub(super) const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

impl Family {
    pub(super) fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    /// The option by which `ip` knows it.
    pub(super) fn flag(self) -> &'static str {
        self.pick("-4", "-6")
    }

    pub(super) fn loopback(self, router: Machine) -> IpAddr {
        let number = number(router);
        let v6 = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, number.into());
        self.pick(Ipv4Addr::new(192, 0, 2, number).into(), v6.into())
    }

    pub(super) fn default_route(self) -> IpNet {
        self.pick("0.0.0.0/0", "::/0").parse().unwrap()
    }

    /// Addresses that only a default route covers, until a setting claims them.
    pub(super) fn outside_range(self) -> IpNet {
        self.pick("198.51.100.0/24", "2001:db8::/64").parse().unwrap()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Link {
    AB,
    AD,
    BC,
    Lan,
    CE,
    Spare,
    HostA,
    HostC,
    HostE,
}

impl Link {
    pub(super) const ALL: [Self; 9] = {
        use Link::*;
        [AB, AD, BC, Lan, CE, Spare, HostA, HostC, HostE]
    };

    /// The link of a host, or the one from a router to its host.
    pub(super) fn access(machine: Machine) -> Self {
        Self::of(machine).find(|link| link.is_access()).unwrap()
    }

    pub(super) fn of(machine: Machine) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |link| link.members().contains(&machine))
    }

    pub(super) fn members(self) -> &'static [Machine] {
        match self {
            Self::AB => &["a", "b"],
            Self::AD => &["a", "d"],
            Self::BC => &["b", "c"],
            Self::Lan => &["b", "c", "d"],
            Self::CE => &["c", "e"],
            Self::Spare => &["a", "e"],
            Self::HostA => &["a", "ha"],
            Self::HostC => &["c", "hc"],
            Self::HostE => &["e", "he"],
        }
    }

    pub(super) fn peers(self, machine: Machine) -> impl Iterator<Item = Machine> {
        self.members().iter().copied().filter(move |it| *it != machine)
    }

    pub(super) fn is_access(self) -> bool {
        matches!(self, Self::HostA | Self::HostC | Self::HostE)
    }

    pub(super) fn has_adjacencies(self) -> bool {
        !self.is_access() && self != Self::Spare
    }

    /// Such a link crosses a bridge, where it can fail silently. The others are bare veth pairs.
    pub(super) fn is_bridged(self) -> bool {
        matches!(self, Self::AB | Self::Lan | Self::CE)
    }

    /// One link is narrower, so that full-size packets are fragmented or refused.
    pub(super) fn mtu(self) -> u32 {
        if self == Self::HostE { 1400 } else { 1500 }
    }

    pub(super) fn interface(self, machine: Machine) -> String {
        match self {
            Self::Lan => "to-lan".into(),
            Self::Spare => "spare".into(),
            _ if self.is_access() => "access".into(),
            _ => format!("to-{}", self.peers(machine).next().unwrap()),
        }
    }

    pub(super) fn ifindex(self, machine: Machine) -> u32 {
        100 + 10 * self as u32 + u32::from(number(machine))
    }

    pub(super) fn bridge(self) -> String {
        format!("bridge{}", self as u8)
    }

    pub(super) fn bridge_port(self, machine: Machine) -> String {
        format!("port{}{machine}", self as u8)
    }

    pub(super) fn mac(self, machine: Machine) -> [u8; 6] {
        [2, 0, 0, 0, self as u8, number(machine)]
    }

    pub(super) fn subnet(self, family: Family) -> IpNet {
        IpNet::new(self.nth_address(family, 0), family.pick(24, 64)).unwrap()
    }

    pub(super) fn address(self, family: Family, machine: Machine) -> IpAddr {
        self.nth_address(family, number(machine))
    }

    /// A host's second address, which a more specific route can single out.
    pub(super) fn alias(self, family: Family) -> IpAddr {
        self.nth_address(family, 200)
    }

    pub(super) fn link_local(self, machine: Machine) -> IpAddr {
        Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, self as u16, number(machine).into()).into()
    }

    /// The address by which IS-IS knows a neighbour as a next hop.
    pub(super) fn gateway(self, family: Family, router: Machine) -> IpAddr {
        family.pick(self.address(family, router), self.link_local(router))
    }

    /// All that a machine has on this link.
    pub(super) fn addresses(self, machine: Machine) -> Vec<IpAddr> {
        let mut addresses = vec![self.link_local(machine)];
        addresses.extend(FAMILIES.map(|family| self.address(family, machine)));
        if HOSTS.contains(&machine) {
            addresses.extend(FAMILIES.map(|family| self.alias(family)));
        }
        addresses
    }

    fn nth_address(self, family: Family, nth: u8) -> IpAddr {
        let v6 = Ipv6Addr::new(0xfd00, 1, self as u16, 0, 0, 0, 0, nth.into());
        family.pick(Ipv4Addr::new(10, 1, self as u8, nth).into(), v6.into())
    }
}
