//! Puts the kernel's notices in the terms of `sidestep-routing`.

use ipnet::IpNet;
use sidestep_linux::{
    FibHop, FibKey, FibNotice, FibObject, FibPlace, FibRoute, FibTarget, TableRoute,
};
use sidestep_routing::kernel::{Event, Key, NextHop, Object, Origin, Place, Route, Target};
use sidestep_routing::{OwnKey, Protocol};

use super::own_routes::from_kernel;
use crate::interfaces::Snapshot;

/// These protocol numbers are from `linux/rtnetlink.h`, except the last two, which are zebra's own.
const ZEBRA: u8 = 11;
const BIRD: u8 = 12;
const BGP: u8 = 186;
const IS_IS: u8 = 187;
const OSPF: u8 = 188;
const STATIC_OF_ZEBRA: u8 = 196;
const OPENFABRIC: u8 = 197;

/// What a notice about a route or a next hop is to us.
pub(super) enum RouteNotice {
    Routing(Event),
    /// A route that an agent has added.
    Own {
        own: OwnKey,
        is_gone: bool,
    },
    /// The next-hop object of a guard that an agent has added.
    OwnObject(u32),
    /// Addresses that are the router's own, or a broadcast address.
    Local {
        prefix: IpNet,
        is_gone: bool,
    },
}

impl RouteNotice {
    pub(super) fn of(notice: FibNotice) -> Option<Self> {
        let (route, place) = match notice {
            FibNotice::Route(route, place) => (route, Some(place)),
            FibNotice::RouteGone(route) => (route, None),
            FibNotice::Object(id, Some(object)) if object.is_of_guard() => {
                return Some(Self::OwnObject(id));
            }
            FibNotice::Object(id, object) => {
                let object = object.map(|object| match object {
                    FibObject::Hop(hop) => Object::NextHop(next_hop(hop)),
                    FibObject::Group { members, is_resilient } => {
                        Object::Group { members, is_resilient }
                    }
                });
                return Some(Self::Routing(Event::Object(id, object)));
            }
            _ => return None,
        };
        let is_gone = place.is_none();
        if let Some(own) = sidestep_linux::OwnKey::of(&route) {
            return Some(Self::Own { own: from_kernel(own), is_gone });
        }
        let key = match route.key {
            FibKey::Prefix { table: TableRoute::LOCAL, prefix } => {
                return (route.target == FibTarget::Local)
                    .then_some(Self::Local { prefix, is_gone });
            }
            FibKey::Prefix { table, prefix } => Key::Prefix { table, prefix },
            FibKey::Label(label) => Key::Label(label),
        };
        let route = convert(route);
        Some(Self::Routing(match place {
            Some(FibPlace::First) => Event::Route(key, route, Place::First),
            Some(FibPlace::Last) => Event::Route(key, route, Place::Last),
            Some(FibPlace::InsteadOfFirst) => Event::Route(key, route, Place::InsteadOfFirst),
            None => Event::RouteGone(key, route),
        }))
    }

    pub(super) fn origin(&self) -> Option<Origin> {
        match self {
            Self::Routing(Event::Route(_, route, _) | Event::RouteGone(_, route)) => {
                Some(route.origin)
            }
            _ => None,
        }
    }
}

/// What a notice about an interface or an address does to the routes. An IPv4 address that has
/// gone is also removed from `kernel`.
pub(super) fn about_interface(notice: &FibNotice, kernel: &mut Snapshot) -> Option<Event> {
    match *notice {
        FibNotice::Link { ifindex, is_up: false, .. } => Some(Event::InterfaceDown { ifindex }),
        FibNotice::Link { ifindex, has_carrier: false, .. } => Some(Event::CarrierLost { ifindex }),
        FibNotice::Address { ifindex, address, is_gone: true } if address.is_ipv4() => {
            kernel.addresses.retain(|own| (own.ifindex, own.net.addr()) != (ifindex, address));
            let was_last = !kernel.addresses_on(ifindex).iter().any(|it| it.addr().is_ipv4());
            Some(Event::AddressGone { ifindex, address, was_last })
        }
        _ => None,
    }
}

fn next_hop(FibHop { ifindex, gateway, labels, is_encapsulated, weight }: FibHop) -> NextHop {
    NextHop { ifindex, gateway, is_encapsulated, labels, weight }
}

fn convert(route: FibRoute) -> Route {
    let is_ipv6 = matches!(route.key, FibKey::Prefix { prefix: IpNet::V6(_), .. });
    let origin = match route.protocol {
        IS_IS => Origin::Igp(Protocol::IsIs),
        OPENFABRIC => Origin::Igp(Protocol::OpenFabric),
        OSPF if is_ipv6 => Origin::Igp(Protocol::Ospf3),
        OSPF => Origin::Igp(Protocol::Ospf2),
        BGP => Origin::Bgp,
        ZEBRA | STATIC_OF_ZEBRA => Origin::Static,
        BIRD => Origin::Bird,
        _ => Origin::Other,
    };
    let target = match route.target {
        FibTarget::Hops(hops) => Target::NextHops(hops.into_iter().map(next_hop).collect()),
        FibTarget::Object(id) => Target::Object(id),
        FibTarget::Throw => Target::Throw,
        FibTarget::Local | FibTarget::Other => Target::Other,
    };
    Route { origin, metric: route.metric, source: route.source, mtu: route.mtu, target }
}
