//! Puts the kernel's notices in the terms of `sidestep-routing`.

use ipnet::IpNet;
use sidestep_linux::{
    FibHop, FibKey, FibNotice, FibObject, FibPlace, FibRoute, FibTarget, OwnKind, TableRoute,
};
use sidestep_routing::kernel::{Event, Key, NextHop, Object, Origin, Place, Route, Target};

/// The protocols of `linux/rtnetlink.h`, and zebra's own for its static routes.
const ZEBRA: u8 = 11;
const BGP: u8 = 186;
const IS_IS: u8 = 187;
const STATIC_OF_ZEBRA: u8 = 196;

/// What a notice about a route or a next hop is to us.
pub(super) enum Heard {
    Routing(Event),
    /// A route that an agent has added.
    Own {
        prefix: IpNet,
        kind: OwnKind,
        is_gone: bool,
    },
    /// Addresses that are the router's own, or a broadcast address.
    Local {
        prefix: IpNet,
        is_gone: bool,
    },
}

impl Heard {
    pub(super) fn of(notice: FibNotice) -> Option<Self> {
        let (route, place) = match notice {
            FibNotice::Route(route, place) => (route, Some(place)),
            FibNotice::RouteGone(route) => (route, None),
            FibNotice::Object(id, object) => {
                let object = object.map(|object| match object {
                    FibObject::Hop(hop) => Object::NextHop(next_hop(hop)),
                    FibObject::Group(members) => Object::Group(members),
                });
                return Some(Self::Routing(Event::Object(id, object)));
            }
            _ => return None,
        };
        let is_gone = place.is_none();
        if let Some((prefix, kind)) = OwnKind::of(&route) {
            return Some(Self::Own { prefix, kind, is_gone });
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

    pub(super) fn is_from_igp(&self) -> bool {
        matches!(self, Self::Routing(Event::Route(_, it, _) | Event::RouteGone(_, it)) if it.origin == Origin::Igp)
    }
}

fn next_hop(FibHop { ifindex, gateway, labels, is_tunnel, weight }: FibHop) -> NextHop {
    NextHop { ifindex, gateway: gateway.filter(|_| !is_tunnel), labels, weight }
}

fn convert(route: FibRoute) -> Route {
    let origin = match route.protocol {
        IS_IS => Origin::Igp,
        ZEBRA | BGP | STATIC_OF_ZEBRA => Origin::MaybeRecursive,
        _ => Origin::Other,
    };
    let target = match route.target {
        // Our programs would not heed a route's own MTU.
        _ if route.mtu.is_some() => Target::Other,
        FibTarget::Hops(hops) => Target::NextHops(hops.into_iter().map(next_hop).collect()),
        FibTarget::Object(id) => Target::Object(id),
        FibTarget::Throw => Target::Throw,
        FibTarget::Local | FibTarget::Other => Target::Other,
    };
    Route { origin, metric: route.metric, source: route.source, target }
}
