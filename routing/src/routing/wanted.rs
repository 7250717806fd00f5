//! Works out what a prefix or a label should have, from the kernel's routes to it.

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::standard::Paths;

use super::{Change, Entry, Routing};
use crate::backups::{MOST_LABELS, MOST_NEXT_HOPS, MOST_PRIMARIES};
use crate::groups::{Destination, Hop, Identity};
use crate::kernel::{Key, NextHop, Origin, Route, Target};
use crate::neighbours::LabelSupport;

/// What a prefix or a label should have, if no repair held it.
pub(super) enum Wanted {
    Nothing,
    Plain(Entry),
    Group(Identity),
}

impl Routing {
    pub(super) fn wanted(&mut self, key: Key) -> Wanted {
        let route = self.fib.best(key);
        if let Some(carried) = self.carried(key, route) {
            return carried;
        }
        match (route, key) {
            (None, _) => Wanted::Nothing,
            (Some(route), _) if route.target == Target::Throw => Wanted::Plain(Entry::Throw),
            (_, Key::Label(_)) => self.identity(key).map_or(Wanted::Nothing, Wanted::Group),
            _ => self.identity(key).map_or(Wanted::Plain(Entry::Kernel), Wanted::Group),
        }
    }

    /// The next hops of the best route, and of each that follows it, as far as the programs can
    /// send by them. Nothing beyond a `blackhole` is a backup, since the kernel would stop there.
    pub(super) fn usable_routes(&self, key: Key) -> Vec<Vec<NextHop>> {
        let mut room = MOST_NEXT_HOPS;
        let is_usable = |hops: &Vec<NextHop>| {
            let fits = (1..=room.min(MOST_PRIMARIES)).contains(&hops.len());
            room = room.saturating_sub(hops.len());
            let is_usual = |hop: &NextHop| {
                hop.labels.len() <= MOST_LABELS && self.neighbours.can_have_port(hop)
            };
            fits && hops.iter().all(is_usual)
        };
        let routes = self.fib.routes(key).iter();
        routes.map(|route| self.fib.next_hops(route)).take_while(is_usable).collect()
    }

    /// `None` for a route that can have no backup, and that XDP need not forward by.
    fn identity(&mut self, key: Key) -> Option<Identity> {
        let (&Route { origin, mtu, .. }, routes) = (self.fib.best(key)?, self.usable_routes(key));
        let protocol = if let Origin::Igp(protocol) = origin { Some(protocol) } else { None };
        let first = routes.first()?.first()?;
        let has_choice = routes.iter().flatten().any(|hop| !hop.leads_like(first));
        let is_to_igp = routes[0].iter().all(|hop| {
            self.neighbours.port_of(hop, protocol).is_some_and(|it| self.neighbours.is_of_igp(it))
        });
        (has_choice || is_to_igp || self.settings.accelerates).then_some(())?;

        let mut routes = routes.into_iter().map_while(|next_hops| {
            let hops = next_hops.into_iter().map(|hop| {
                let known = self.neighbours.port_of(&hop, protocol);
                let port = known.or_else(|| self.neighbours.add_gateway(&hop))?;
                Some(Hop { port, labels: hop.labels, needs_last_label: false, weight: hop.weight })
            });
            let mut hops = hops.collect::<Option<Vec<_>>>()?;
            hops.sort();
            Some(hops)
        });
        let (primaries, floating) = (routes.next()?, routes.collect());
        for hop in primaries.iter().filter(|_| origin == Origin::Bgp) {
            self.neighbours.get_mut(hop.port)?.carries_bgp = true;
        }
        let destination = match (key, key.in_main()) {
            (Key::Label(label), _) if is_to_igp => Destination::Label(label),
            (_, Some(prefix)) if is_to_igp => self.destination_of(prefix, origin),
            _ => Destination::Unknown,
        };
        let has_own_mtu = mtu.is_some();
        Some(Identity { destination, primaries, floating, is_carried: false, has_own_mtu })
    }

    fn destination_of(&mut self, prefix: IpNet, origin: Origin) -> Destination {
        let is_planned = || self.plan.as_ref().is_some_and(|it| it.prefixes.contains_key(&prefix));
        match (origin, self.recursive.get(&prefix)) {
            (Origin::Igp(_), _) => Destination::Prefix(prefix),
            (Origin::Bird, _) if is_planned() => Destination::Prefix(prefix),
            (Origin::Bird | Origin::Other, _) => Destination::Unknown,
            (_, Some(Some(vias))) if vias.is_empty() => Destination::Unknown,
            (_, Some(Some(vias))) => Destination::Recursive(vias.clone()),
            (_, Some(None)) => Destination::Unresolved,
            (_, None) => {
                self.recursive.insert(prefix, None);
                self.changes.push(Change::Resolve(prefix));
                Destination::Unresolved
            }
        }
    }

    /// What our plan has for a label or a route that the kernel cannot forward. An older route of
    /// the IGP's may still be in the kernel, since zebra has failed to replace it.
    fn carried(&self, key: Key, route: Option<&Route>) -> Option<Wanted> {
        let plan = self.plan.as_ref()?;
        let (destination, paths): (_, &Paths) = match key {
            Key::Label(number) => {
                let label = Label::new(number).ok().filter(|_| !self.kernel_has_mpls)?;
                if plan.own_labels.contains(&label) {
                    return Some(Wanted::Plain(Entry::Pop));
                }
                (Destination::Label(number), plan.labels.get(&label)?)
            }
            Key::Prefix { .. } => {
                let prefix = key.in_main().filter(|prefix| self.rejected.contains(prefix))?;
                route.is_none_or(|route| matches!(route.origin, Origin::Igp(_))).then_some(())?;
                (Destination::Prefix(prefix), plan.prefixes.get(&prefix)?)
            }
        };
        let as_sent = |hop: Hop| match self.neighbours.get(hop.port).map(|it| it.labels) {
            Some(LabelSupport::Lacking) if !hop.labels.is_empty() => {
                Hop { labels: Vec::new(), needs_last_label: true, ..hop }
            }
            _ => hop,
        };
        let mut primaries: Vec<_> = paths.primaries.iter().map(Hop::from).map(as_sent).collect();
        primaries.retain(|hop| !self.neighbours.is_excluded(hop.port));
        primaries.sort();
        (!primaries.is_empty()).then_some(Wanted::Group(Identity {
            destination,
            primaries,
            floating: Vec::new(),
            is_carried: true,
            has_own_mtu: false,
        }))
    }
}
