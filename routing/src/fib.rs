//! A copy of the kernel's routes and next-hop objects, which follows its notices.

use std::collections::HashMap;

use crate::kernel::{Event, Key, NextHop, Object, Place, Route, Target};
use crate::shared_map::{SharedMap, ValueId};
use crate::stale::Stale;

#[derive(Default)]
pub(crate) struct Fib {
    /// A key's routes are in order, the best first.
    routes: SharedMap<Route>,
    objects: HashMap<u32, Object>,
}

impl Fib {
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.routes.keys()
    }

    pub(crate) fn keys_where(&self, has: impl Fn(&Route) -> bool) -> impl Iterator<Item = Key> {
        self.routes.keys_where(has)
    }

    /// An id that is the same for all keys whose routes are equal.
    pub(crate) fn likeness(&self, key: Key) -> Option<ValueId> {
        self.routes.id(key)
    }

    pub(crate) fn best(&self, key: Key) -> Option<&Route> {
        self.routes(key).first()
    }

    /// A key's routes are in order, the best first.
    pub(crate) fn routes(&self, key: Key) -> &[Route] {
        self.routes.get(key).unwrap_or_default()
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

    /// Adds the keys whose best routes may have changed to `stale`.
    pub(crate) fn apply(&mut self, event: Event, stale: &mut Stale) {
        match event {
            Event::Route(key, route, place) => {
                self.edit(key, stale, |routes| add(routes, route, place))
            }
            Event::RouteGone(key, route) => {
                self.edit(key, stale, |routes| remove(routes, &route, key.is_ipv4()))
            }
            Event::Object(id, Some(object)) => {
                // No route can name an object that is new.
                if self.objects.insert(id, object.clone()).is_some_and(|old| old != object) {
                    self.doubt_users(&[id], stale);
                }
            }
            Event::Object(id, None) => self.remove_objects(vec![id], stale),
            Event::CarrierLost { ifindex } => self.remove_objects_on(ifindex, stale),
            Event::InterfaceDown { ifindex } => {
                self.remove_objects_on(ifindex, stale);
                // The kernel keeps a label's route.
                let is_prefix = |key| matches!(key, Key::Prefix { .. });
                let is_gone = |route: &Route| leads_only_to(route, ifindex);
                self.routes.remove_items(is_prefix, is_gone, |key| stale.doubt([key]));
            }
            Event::AddressGone { ifindex, address, was_last } => {
                let is_gone = |route: &Route| {
                    route.source == Some(address) || was_last && leads_only_to(route, ifindex)
                };
                self.routes.remove_items(Key::is_ipv4, is_gone, |key| stale.doubt([key]));
            }
            Event::Restart => stale.doubt(std::mem::take(self).keys()),
        }
    }

    fn edit(&mut self, key: Key, stale: &mut Stale, change: impl FnOnce(&mut Vec<Route>)) {
        let mut routes = self.routes(key).to_vec();
        change(&mut routes);
        self.routes.set(key, Some(routes).filter(|it| !it.is_empty()));
        stale.note(key);
    }

    /// Puts in doubt the routes that name one of these objects, or name a group that has one.
    fn doubt_users(&self, ids: &[u32], stale: &mut Stale) {
        let has_one = |group: &u32| match self.objects.get(group) {
            Some(Object::Group { members, .. }) => members.iter().any(|(id, _)| ids.contains(id)),
            _ => false,
        };
        stale.doubt(self.keys_where(
            |route| matches!(&route.target, Target::Object(id) if ids.contains(id) || has_one(id)),
        ));
    }

    fn remove_objects_on(&mut self, ifindex: u32, stale: &mut Stale) {
        let is_on_it =
            |object: &Object| matches!(object, Object::NextHop(hop) if hop.ifindex == ifindex);
        let on_it = self.objects.iter().filter(|(_, object)| is_on_it(object));
        self.remove_objects(on_it.map(|(&id, _)| id).collect(), stale);
    }

    /// A group goes with its last member, and a route with its object.
    fn remove_objects(&mut self, mut ids: Vec<u32>, stale: &mut Stale) {
        self.doubt_users(&ids, stale);
        let mut emptied = Vec::new();
        for (&id, object) in &mut self.objects {
            if let Object::Group { members, .. } = object {
                members.retain(|(member, _)| !ids.contains(member));
                emptied.extend(members.is_empty().then_some(id));
            }
        }
        ids.extend(emptied);
        ids.iter().for_each(|id| _ = self.objects.remove(id));
        let is_gone =
            |route: &Route| matches!(&route.target, Target::Object(id) if ids.contains(id));
        self.routes.remove_items(|_| true, is_gone, drop);
    }
}

fn add(routes: &mut Vec<Route>, route: Route, place: Place) {
    let first = routes.partition_point(|it| it.metric < route.metric);
    let end = routes.partition_point(|it| it.metric <= route.metric);
    match place {
        Place::InsteadOfFirst if first < end => routes[first] = route,
        // The kernel reports a change twice if it happens during a dump.
        _ if routes[first..end].contains(&route) => {}
        Place::Last => routes.insert(end, route),
        Place::First | Place::InsteadOfFirst => routes.insert(first, route),
    }
}

fn remove(routes: &mut Vec<Route>, gone: &Route, is_ipv4: bool) {
    let with_metric = |it: &Route| it.metric == gone.metric;
    let exact = routes.iter().position(|it| with_metric(it) && it.target == gone.target);
    let shares_hop = |it: &Route| match (&it.target, &gone.target) {
        (Target::NextHops(hops), Target::NextHops(lost)) => {
            with_metric(it) && hops.iter().any(|hop| lost.iter().any(|it| it.leads_like(hop)))
        }
        _ => false,
    };
    let likely = exact.or_else(|| routes.iter().position(shares_hop));
    let Some(at) = likely.or_else(|| routes.iter().position(with_metric)) else { return };
    // IPv6 can lose one next hop of several.
    if !is_ipv4
        && let (Target::NextHops(hops), Target::NextHops(lost)) =
            (&mut routes[at].target, &gone.target)
    {
        hops.retain(|hop| !lost.iter().any(|it| it.leads_like(hop)));
        if !hops.is_empty() {
            return;
        }
    }
    routes.remove(at);
}

fn leads_only_to(route: &Route, ifindex: u32) -> bool {
    matches!(&route.target, Target::NextHops(hops) if hops.iter().all(|hop| hop.ifindex == ifindex))
}
