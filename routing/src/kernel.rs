//! The kernel's routes, as its notices describe them.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::Protocol;

pub const MAIN_TABLE: u32 = 254;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Prefix { table: u32, prefix: IpNet },
    Label(u32),
}

impl Key {
    pub fn main(prefix: IpNet) -> Self {
        Self::Prefix { table: MAIN_TABLE, prefix }
    }

    /// Its prefix, if it is in the main table.
    pub fn in_main(self) -> Option<IpNet> {
        match self {
            Self::Prefix { table: MAIN_TABLE, prefix } => Some(prefix),
            _ => None,
        }
    }

    fn is_ipv4(self) -> bool {
        matches!(self, Self::Prefix { prefix: IpNet::V4(_), .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub ifindex: u32,
    /// `None` on a connected network, and often in a tunnel.
    pub gateway: Option<IpAddr>,
    /// Whether the route wraps its packets in something other than labels.
    pub is_encapsulated: bool,
    /// Top first.
    pub labels: Vec<u32>,
    pub weight: u16,
}

impl NextHop {
    pub(crate) fn leads_like(&self, other: &Self) -> bool {
        (self.ifindex, self.gateway) == (other.ifindex, other.gateway)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    NextHops(Vec<NextHop>),
    /// The id of a next-hop object.
    Object(u32),
    /// The lookup goes on with the next rule.
    Throw,
    /// Only the kernel knows what becomes of its packets.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Igp(Protocol),
    /// zebra may have resolved the next hops of these two over another route.
    Bgp,
    Static,
    /// BIRD does not tell the kernel which of its protocols a route is from.
    Bird,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub origin: Origin,
    /// Of the routes to one prefix, that with the least wins.
    pub metric: u32,
    /// The address that the router's own packets get.
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    NextHop(NextHop),
    Group {
        /// Other objects' ids, and their weights.
        members: Vec<(u32, u16)>,
        /// It shares flows out by a table of buckets, and not by ranges of their hashes.
        is_resilient: bool,
    },
}

/// Where a new route goes among those with its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    First,
    Last,
    InsteadOfFirst,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Route(Key, Route, Place),
    RouteGone(Key, Route),
    /// With `None`, it has gone.
    Object(u32, Option<Object>),
    /// The kernel removes the interface's next-hop objects, and tells nobody.
    CarrierLost {
        ifindex: u32,
    },
    /// It removes the interface's other routes too.
    InterfaceDown {
        ifindex: u32,
    },
    /// It removes the IPv4 routes with this source, and with the interface's last IPv4 address, all by it.
    AddressGone {
        ifindex: u32,
        address: IpAddr,
        was_last: bool,
    },
    /// All is forgotten, and a dump follows.
    Restart,
}

#[derive(Default)]
pub(crate) struct Fib {
    /// The best first.
    routes: HashMap<Key, Vec<Route>>,
    objects: HashMap<u32, Object>,
    /// The keys whose routes name each object, or once did.
    users: HashMap<u32, HashSet<Key>>,
}

impl Fib {
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.routes.keys().copied()
    }

    pub(crate) fn best(&self, key: Key) -> Option<&Route> {
        self.routes(key).first()
    }

    /// The best first.
    pub(crate) fn routes(&self, key: Key) -> &[Route] {
        self.routes.get(&key).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn is_resilient(&self, route: &Route) -> bool {
        let Target::Object(id) = route.target else { return false };
        matches!(self.objects.get(&id), Some(Object::Group { is_resilient: true, .. }))
    }

    /// Empty if the route leads nowhere that we know of.
    pub(crate) fn next_hops(&self, route: &Route) -> Vec<NextHop> {
        let of_object = |&(id, weight): &(u32, u16)| match self.objects.get(&id)? {
            Object::NextHop(hop) => Some(NextHop { weight, ..hop.clone() }),
            Object::Group { .. } => None,
        };
        match &route.target {
            Target::NextHops(hops) => hops.clone(),
            Target::Object(id) => match self.objects.get(id) {
                Some(Object::Group { members, .. }) => {
                    members.iter().filter_map(of_object).collect()
                }
                _ => Vec::from_iter(of_object(&(*id, 1))),
            },
            Target::Throw | Target::Other => Vec::new(),
        }
    }

    /// Returns the keys whose best routes may have changed.
    pub(crate) fn apply(&mut self, event: Event) -> Vec<Key> {
        match event {
            Event::Route(key, route, place) => self.add(key, route, place),
            Event::RouteGone(key, route) => self.remove(key, &route),
            Event::Object(id, Some(object)) => {
                self.objects.insert(id, object);
                self.users_of(&[id])
            }
            Event::Object(id, None) => self.remove_objects(vec![id]),
            Event::CarrierLost { ifindex } => self.remove_objects_on(ifindex),
            Event::InterfaceDown { ifindex } => {
                let by_objects = self.remove_objects_on(ifindex);
                [by_objects, self.remove_where(|_, route| leads_only_to(route, ifindex))].concat()
            }
            Event::AddressGone { ifindex, address, was_last } => self.remove_where(|key, route| {
                key.is_ipv4()
                    && (route.source == Some(address) || was_last && leads_only_to(route, ifindex))
            }),
            Event::Restart => std::mem::take(self).keys().collect(),
        }
    }

    fn add(&mut self, key: Key, route: Route, place: Place) -> Vec<Key> {
        if let Target::Object(id) = route.target {
            self.users.entry(id).or_default().insert(key);
        }
        let routes = self.routes.entry(key).or_insert_with(|| Vec::with_capacity(1));
        let first = routes.partition_point(|it| it.metric < route.metric);
        let end = routes.partition_point(|it| it.metric <= route.metric);
        match place {
            Place::InsteadOfFirst if first < end => {
                let old = std::mem::replace(&mut routes[first], route);
                self.release(key, &old);
            }
            // A change during a dump is told twice.
            _ if routes[first..end].contains(&route) => {}
            Place::Last => routes.insert(end, route),
            Place::First | Place::InsteadOfFirst => routes.insert(first, route),
        }
        vec![key]
    }

    fn remove(&mut self, key: Key, gone: &Route) -> Vec<Key> {
        let Some(routes) = self.routes.get_mut(&key) else { return Vec::new() };
        let with_metric = |it: &Route| it.metric == gone.metric;
        let exact = routes.iter().position(|it| with_metric(it) && it.target == gone.target);
        let shares_hop = |it: &Route| match (&it.target, &gone.target) {
            (Target::NextHops(hops), Target::NextHops(lost)) => {
                with_metric(it) && hops.iter().any(|hop| lost.iter().any(|it| it.leads_like(hop)))
            }
            _ => false,
        };
        let likely = exact.or_else(|| routes.iter().position(shares_hop));
        let Some(at) = likely.or_else(|| routes.iter().position(with_metric)) else {
            return Vec::new();
        };
        // IPv6 can lose one next hop of several.
        if let (Target::NextHops(hops), Target::NextHops(lost), false) =
            (&mut routes[at].target, &gone.target, key.is_ipv4())
        {
            hops.retain(|hop| !lost.iter().any(|it| it.leads_like(hop)));
            if !hops.is_empty() {
                return vec![key];
            }
        }
        let old = routes.remove(at);
        if routes.is_empty() {
            self.routes.remove(&key);
        }
        self.release(key, &old);
        vec![key]
    }

    fn release(&mut self, key: Key, old: &Route) {
        let mut left = self.routes.get(&key).into_iter().flatten();
        if let Target::Object(id) = old.target
            && !left.any(|route| route.target == old.target)
            && let Some(users) = self.users.get_mut(&id)
        {
            users.remove(&key);
        }
    }

    /// The keys of the routes that name one of these objects, or a group that has one.
    fn users_of(&self, ids: &[u32]) -> Vec<Key> {
        let has_one = |(_, object): &(&u32, &Object)| matches!(object, Object::Group { members, .. } if members.iter().any(|(id, _)| ids.contains(id)));
        let groups = self.objects.iter().filter(has_one).map(|(id, _)| id);
        ids.iter().chain(groups).filter_map(|id| self.users.get(id)).flatten().copied().collect()
    }

    fn remove_objects_on(&mut self, ifindex: u32) -> Vec<Key> {
        let is_on_it =
            |object: &Object| matches!(object, Object::NextHop(hop) if hop.ifindex == ifindex);
        let on_it = self.objects.iter().filter(|(_, object)| is_on_it(object));
        self.remove_objects(on_it.map(|(&id, _)| id).collect())
    }

    /// A group goes with its last member, and a route with its object.
    fn remove_objects(&mut self, mut ids: Vec<u32>) -> Vec<Key> {
        let touched = self.users_of(&ids);
        let mut emptied = Vec::new();
        for (&id, object) in &mut self.objects {
            if let Object::Group { members, .. } = object {
                members.retain(|(member, _)| !ids.contains(member));
                emptied.extend(members.is_empty().then_some(id));
            }
        }
        ids.extend(emptied);
        for id in ids {
            self.objects.remove(&id);
            for key in self.users.remove(&id).unwrap_or_default() {
                let Some(routes) = self.routes.get_mut(&key) else { continue };
                routes.retain(|route| route.target != Target::Object(id));
                if routes.is_empty() {
                    self.routes.remove(&key);
                }
            }
        }
        touched
    }

    fn remove_where(&mut self, is_gone: impl Fn(Key, &Route) -> bool) -> Vec<Key> {
        let mut touched = Vec::new();
        self.routes.retain(|&key, routes| {
            let before = routes.len();
            // The kernel keeps a label's route through all this.
            routes.retain(|route| matches!(key, Key::Label(_)) || !is_gone(key, route));
            touched.extend((routes.len() < before).then_some(key));
            !routes.is_empty()
        });
        touched
    }
}

fn leads_only_to(route: &Route, ifindex: u32) -> bool {
    matches!(&route.target, Target::NextHops(hops) if hops.iter().all(|hop| hop.ifindex == ifindex))
}
