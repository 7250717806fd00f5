//! Works out what a prefix or a label should have, from the kernel's routes to it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::standard::Paths;

use super::Routing;
use crate::Unprotected;
use crate::backups::{MOST_LABELS, MOST_NEXT_HOPS, MOST_PRIMARIES};
use crate::bgp::{Choice, Reach, Surroundings};
use crate::group::Hop;
use crate::identity::{Destination, Identity, OtherPath, Through, Via};
use crate::kernel::{Key, NextHop, Origin, Route, Target};
use crate::neighbours::LabelSupport;
use crate::shared_map::ValueId;
use crate::table::Handling;

/// What a prefix or a label should have, if no repair held it.
#[derive(Clone)]
pub(super) enum Wanted {
    Nothing,
    /// It has no group.
    Plain(Handling),
    Group(Arc<Identity>),
}

/// The answers of one batch, by the kernel's routes, BGP's paths and whether they are for IPv4.
pub(super) type Alike = HashMap<(ValueId, Option<ValueId>, bool), Wanted>;

impl Routing {
    pub(super) fn wanted(&mut self, key: Key, alike: &mut Alike) -> Wanted {
        let route = self.fib.best(key);
        if let Some(carried) = self.carried(key, route) {
            return carried;
        }
        let Some((route, routes)) = route.zip(self.fib.likeness(key)) else {
            return Wanted::Nothing;
        };
        if route.target == Target::Throw {
            return Wanted::Plain(Handling::Throw);
        }
        let Some(prefix) = key.in_main().filter(|&it| !self.is_of_igp(it, route.origin)) else {
            return match (self.identity(key), key) {
                (Ok(identity), _) => Wanted::Group(identity.into()),
                (Err(_), Key::Label(_)) => Wanted::Nothing,
                (Err(gap), _) => Wanted::Plain(self.left_to_kernel(key, gap)),
            };
        };
        let likeness = (routes, self.bgp.likeness(key), key.is_ipv4());
        let wanted = alike.get(&likeness).cloned().unwrap_or_else(|| match self.identity(key) {
            Ok(identity) => Wanted::Group(identity.into()),
            Err(gap) => Wanted::Plain(self.left_to_kernel(key, gap)),
        });
        let is_zebras_answer = |it: &Identity| {
            !it.is_in_feed && it.primaries.iter().all(|hop| self.neighbours.is_of_igp(hop.port))
        };
        // zebra answers for one prefix, so its answer cannot be shared with like routes.
        if !matches!(&wanted, Wanted::Group(identity) if is_zebras_answer(identity)) {
            self.resolutions.forget(prefix);
            alike.entry(likeness).or_insert_with(|| wanted.clone());
        }
        wanted
    }

    /// `gap` is why the route has no backup, if it leads to a neighbour.
    pub(super) fn left_to_kernel(&self, key: Key, gap: Option<Unprotected>) -> Handling {
        let first = self.fib.best(key).and_then(|it| self.fib.next_hops(it).into_iter().next());
        gap.map_or(Handling::Kernel, |gap| Handling::Gap(gap, first.map_or(0, |hop| hop.ifindex)))
    }

    /// A route that the kernel could not take is counted for the IGP that has its first next hop.
    pub(super) fn origin_of(&self, key: Key, identity: Option<&Identity>) -> Origin {
        let of_igp = || self.neighbours.get(identity?.primaries.first()?.port)?.protocol;
        let in_kernel = self.fib.best(key).map(|route| route.origin);
        in_kernel.or_else(|| of_igp().map(Origin::Igp)).unwrap_or(Origin::Other)
    }

    fn is_of_igp(&self, prefix: IpNet, origin: Origin) -> bool {
        let is_planned = || self.plan.as_ref().is_some_and(|it| it.prefixes.contains_key(&prefix));
        matches!(origin, Origin::Igp(_)) || origin == Origin::Bird && is_planned()
    }

    /// The next hops of the best route, and of each that follows it, as far as the programs can
    /// send by them. Nothing beyond a `blackhole` is a backup, since the kernel would stop there.
    fn usable_routes(&self, key: Key) -> Vec<Vec<NextHop>> {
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

    /// What BGP's paths say of a route that may be BGP's.
    fn bgp_choice(&mut self, key: Key, origin: Origin, primaries: &[NextHop]) -> Option<Choice> {
        let prefix = key.in_main().filter(|_| matches!(origin, Origin::Bgp | Origin::Bird))?;
        if self.is_of_igp(prefix, origin) {
            return None;
        }
        let (fib, neighbours, plan) = (&self.fib, &self.neighbours, self.plan.as_ref());
        let surroundings = Surroundings { fib, neighbours, plan, databases: &self.igps.databases };
        let mut choice = self.bgp.choose(key, primaries, &surroundings)?;
        if let Ok(OtherPath { through: Through::Gateway(hop), .. }) = &choice.other
            && self.neighbours.port_for(hop, None).is_none()
        {
            choice.other = Err(Unprotected::NoRoom);
        }
        Some(choice)
    }

    /// Fails for a route that can have no backup, and that XDP need not forward by. The error is
    /// the reason, if the route leads to a neighbour.
    fn identity(&mut self, key: Key) -> Result<Identity, Option<Unprotected>> {
        let (best, routes) = (self.fib.best(key).ok_or(None)?, self.usable_routes(key));
        let &Route { origin, mtu, source, .. } = best;
        let is_connected = |hop: &NextHop| hop.gateway.is_none() && !hop.is_encapsulated;
        let has_gateway = !self.fib.next_hops(best).iter().all(is_connected);
        let first = routes.first().ok_or(has_gateway.then_some(Unprotected::Unsupported))?;
        let protocol = if let Origin::Igp(protocol) = origin { Some(protocol) } else { None };
        let Choice { vias, other: other_path, exits } =
            self.bgp_choice(key, origin, first).unwrap_or(Choice {
                vias: None,
                exits: Vec::new(),
                other: Err(Unprotected::OnlyNextHop),
            });
        let has_choice = routes.iter().flatten().any(|hop| !hop.leads_like(&first[0]));
        let is_to_igp = first.iter().all(|hop| {
            self.neighbours.port_of(hop, protocol).is_some_and(|it| self.neighbours.is_of_igp(it))
        });
        let needs_group = has_choice || is_to_igp || self.settings.accelerates;
        if let Err(reason) = &other_path
            && !needs_group
        {
            return Err(has_gateway.then_some(*reason));
        }

        let mut routes = routes.into_iter().map_while(|next_hops| {
            let hops = next_hops.into_iter().map(|hop| {
                let port = self.neighbours.port_for(&hop, protocol)?;
                Some(Hop { port, labels: hop.labels, needs_last_label: false, weight: hop.weight })
            });
            let mut hops = hops.collect::<Option<Vec<_>>>()?;
            hops.sort();
            Some(hops)
        });
        let primaries = routes.next().ok_or(Unprotected::NoRoom)?;
        let floating = routes.collect();
        for hop in primaries.iter().filter(|_| origin == Origin::Bgp || other_path.is_ok()) {
            self.neighbours.get_mut(hop.port).ok_or(None)?.carries_bgp = true;
        }
        let is_in_feed = vias.is_some();
        let is_by_exit = other_path.as_ref().is_ok_and(|other| !other.is_external);
        let other_exits = if is_by_exit { self.ports_of_adjacent(&exits) } else { Vec::new() };
        let destination = match (key, key.in_main(), vias) {
            _ if !is_to_igp => Destination::Unknown,
            (Key::Label(label), ..) => Destination::Label(label),
            (.., Some(vias)) => recursive(vias),
            (_, Some(prefix), None) => self.destination_of(prefix, origin),
            _ => Destination::Unknown,
        };
        Ok(Identity {
            destination,
            primaries,
            floating,
            other_path,
            other_exits,
            is_in_feed,
            is_carried: false,
            has_own_mtu: mtu.is_some(),
            source,
        })
    }

    fn ports_of_adjacent(&mut self, routers: &[Reach]) -> Vec<u8> {
        let mut ports = BTreeSet::new();
        for reach in routers {
            match reach {
                Reach::Adjacent(hop) if self.neighbours.can_have_port(hop) => {
                    ports.extend(self.neighbours.port_for(hop, None))
                }
                Reach::Igp { hops, is_neighbour: true, .. } => {
                    ports.extend(hops.iter().map(|hop| hop.port))
                }
                _ => {}
            }
        }
        ports.into_iter().collect()
    }

    fn destination_of(&mut self, prefix: IpNet, origin: Origin) -> Destination {
        match origin {
            _ if self.is_of_igp(prefix, origin) => Destination::Prefix(prefix),
            Origin::Bgp | Origin::Static => self
                .resolutions
                .get(prefix)
                .map_or(Destination::Unresolved, |vias| recursive(vias.into())),
            _ => Destination::Unknown,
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
                    return Some(Wanted::Plain(Handling::Pop));
                }
                (Destination::Label(number), plan.labels.get(&label)?)
            }
            Key::Prefix { .. } => {
                let prefix = key.in_main().filter(|prefix| self.rejected.contains(prefix))?;
                if route.is_some_and(|route| !matches!(route.origin, Origin::Igp(_))) {
                    return None;
                }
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
        if primaries.is_empty() {
            return None;
        }
        Some(Wanted::Group(Arc::new(Identity {
            destination,
            primaries,
            floating: Vec::new(),
            other_path: Err(Unprotected::OnlyNextHop),
            other_exits: Vec::new(),
            is_in_feed: false,
            is_carried: true,
            has_own_mtu: false,
            source: route.and_then(|route| route.source),
        })))
    }
}

fn recursive(vias: Vec<Via>) -> Destination {
    if vias.is_empty() { Destination::Unknown } else { Destination::Recursive(vias) }
}
