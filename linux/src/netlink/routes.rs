//! Routing tables.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::{Netlink, family};

/// A plain route of the main table.
#[derive(Clone, Copy)]
pub struct Route {
    pub to: IpNet,
    pub ifindex: u32,
    /// Taken to be on the link, whatever its subnet.
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableRoute {
    pub table: u32,
    pub to: IpNet,
    pub target: Target,
    /// The kernel made it, for an address's subnet.
    pub is_connected: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Out {
        ifindex: u32,
        /// Taken to be on the link, whatever its subnet.
        gateway: Option<IpAddr>,
        source: Option<IpAddr>,
    },
    /// The lookup goes on with the next rule.
    Throw,
    /// Several next hops, or none.
    Other,
}

impl TableRoute {
    pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
    pub const LOCAL: u32 = libc::RT_TABLE_LOCAL as u32;
}

fn about(table: u32, to: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(to.addr());
    message.header.destination_prefix_length = to.prefix_len();
    message.attributes =
        vec![RouteAttribute::Table(table), RouteAttribute::Destination(to.addr().into())];
    message
}

/// The request that sets a route, or with no target removes it.
fn change(table: u32, to: IpNet, target: Option<Target>) -> (Message, u16) {
    let mut message = about(table, to);
    let Some(target) = target else {
        message.header.scope = RouteScope::NoWhere;
        return (Message::DelRoute(message), 0);
    };
    message.header.protocol = RouteProtocol::Static;
    match target {
        Target::Out { ifindex, gateway, source } => {
            message.header.kind = RouteType::Unicast;
            message.header.flags.set(RouteFlags::Onlink, gateway.is_some());
            if gateway.is_none() {
                message.header.scope = RouteScope::Link;
            }
            message.attributes.push(RouteAttribute::Oif(ifindex));
            message.attributes.extend(gateway.map(|via| RouteAttribute::Gateway(via.into())));
            message.attributes.extend(source.map(|own| RouteAttribute::PrefSource(own.into())));
        }
        Target::Throw => message.header.kind = RouteType::Throw,
        Target::Other => message.header.kind = RouteType::Unreachable,
    }
    (Message::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
}

impl Netlink {
    pub fn add_route(&self, Route { to, ifindex, gateway }: Route) -> io::Result<()> {
        let target = Target::Out { ifindex, gateway, source: None };
        self.change_routes(TableRoute::MAIN, &[(to, Some(target))])
    }

    /// Adds a route that serves while those with a lower `metric` have no carrier.
    pub fn add_spare_route(&self, route: Route, metric: u32) -> io::Result<()> {
        let target = Target::Out { ifindex: route.ifindex, gateway: route.gateway, source: None };
        let (mut message, flags) = change(TableRoute::MAIN, route.to, Some(target));
        if let Message::NewRoute(route) = &mut message {
            route.attributes.push(RouteAttribute::Priority(metric));
        }
        self.request(message, flags).map(drop)
    }

    /// Sets each route that has a target, and removes the others.
    pub fn change_routes(&self, table: u32, routes: &[(IpNet, Option<Target>)]) -> io::Result<()> {
        self.request_all(routes.iter().map(|&(to, target)| change(table, to, target)))
    }

    /// Those of a table's routes that `keep` wants. The table may be huge.
    pub fn routes(
        &self,
        table: u32,
        keep: impl Fn(&TableRoute) -> bool,
    ) -> io::Result<Vec<TableRoute>> {
        let mut routes = Vec::new();
        for address_family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut message = RouteMessage::default();
            message.header.address_family = address_family;
            message.attributes.push(RouteAttribute::Table(table));
            // A kernel without IPv6 answers for every family instead.
            let is_asked = |route: &TableRoute| {
                route.table == table && family(route.to.addr()) == address_family
            };
            let wanted = |reply| read(reply).filter(|route| is_asked(route) && keep(route));
            match self.dump(&Message::GetRoute(message), wanted) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                found => routes.extend(found?),
            }
        }
        Ok(routes)
    }

    /// The interface by which the kernel would send a packet of its own that has this mark, and
    /// the address that it would hand the packet to.
    pub fn route_to(&self, destination: IpAddr, mark: u32) -> Option<(u32, IpAddr)> {
        match self.look_up(destination, mark)?.target {
            Target::Out { ifindex, gateway, .. } => Some((ifindex, gateway.unwrap_or(destination))),
            Target::Throw | Target::Other => None,
        }
    }

    /// The table in which the routing rules find the route for a packet of the router's own.
    pub fn table_for(&self, destination: IpAddr) -> Option<u32> {
        self.look_up(destination, 0).map(|route| route.table)
    }

    fn look_up(&self, destination: IpAddr, mark: u32) -> Option<TableRoute> {
        let mut message = RouteMessage::default();
        message.header.address_family = family(destination);
        message.header.destination_prefix_length = IpNet::from(destination).prefix_len();
        // IPv6 always names the table, and refuses this flag.
        message.header.flags.set(RouteFlags::LookupTable, destination.is_ipv4());
        message.attributes =
            vec![RouteAttribute::Destination(destination.into()), RouteAttribute::Mark(mark)];
        read(self.request(Message::GetRoute(message), 0).ok()?.pop()?)
    }
}

pub(super) fn read(message: Message) -> Option<TableRoute> {
    let (Message::NewRoute(route) | Message::DelRoute(route)) = message else { return None };
    let ip = |address: RouteAddress| match address {
        RouteAddress::Inet(v4) => Some(IpAddr::from(v4)),
        RouteAddress::Inet6(v6) => Some(IpAddr::from(v6)),
        _ => None,
    };
    let mut to = match route.header.address_family {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    let mut table = route.header.table.into();
    let (mut ifindex, mut gateway, mut source) = (None, None, None);
    for attribute in route.attributes {
        match attribute {
            RouteAttribute::Table(number) => table = number,
            RouteAttribute::Destination(address) => to = ip(address)?,
            RouteAttribute::Oif(index) => ifindex = Some(index),
            RouteAttribute::Gateway(address) => gateway = ip(address),
            RouteAttribute::PrefSource(address) => source = ip(address),
            _ => {}
        }
    }
    let target = match (route.header.kind, ifindex) {
        (RouteType::Throw, _) => Target::Throw,
        (RouteType::Unicast | RouteType::Local, Some(ifindex)) => {
            Target::Out { ifindex, gateway, source }
        }
        _ => Target::Other,
    };
    Some(TableRoute {
        table,
        to: IpNet::new(to, route.header.destination_prefix_length).ok()?,
        target,
        is_connected: route.header.protocol == RouteProtocol::Kernel,
    })
}
