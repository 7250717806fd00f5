//! Tells when the daemons have converged, by comparing its routes with the shortest paths.
//!
//! Agreement between the twins would not show that: they also agree before either has noticed an
//! event.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::events::Event;
use super::network::withheld;
use super::routes::{Routes, ZEBRA_METRIC};
use super::settings::{Kind, Setting};
use super::topology::{
    BGP_CLIENT, BGP_EXITS, BGP_RANGE, BORDER, FAMILIES, Family, Link, METRIC, Machine, ROUTERS,
};

/// The settings and the event that are in force.
#[derive(Default)]
pub(super) struct State {
    pub settings: Vec<Setting>,
    pub event: Option<Event>,
}

/// The routers that advertise a prefix, each with its metric.
type Origins = Vec<(Machine, u32)>;

impl State {
    /// The first route that is not yet what the daemons must arrive at.
    pub(super) fn unconverged(&self, routes: &Routes) -> Option<String> {
        let expected = self.expected_routes();
        // BIRD advertises the address of an interface that has lost its carrier.
        let is_link_address = |prefix: &IpNet| {
            let mut subnets =
                Link::ALL.into_iter().flat_map(|it| FAMILIES.map(|family| it.subnet(family)));
            subnets.any(|subnet| subnet != *prefix && subnet.contains(prefix))
        };
        let found = routes.keys().filter(|(_, prefix)| !is_link_address(prefix));
        expected.keys().chain(found).find_map(|key| {
            let found = routes.get(key).map(|route| route.gateways.iter().copied().collect());
            let (expected, (router, prefix)) = (expected.get(key), key);
            (found.as_ref() != expected)
                .then(|| format!("{router} reaches {prefix} by {found:?}, not by {expected:?}"))
        })
    }

    /// A script that gives the routers some of those routes as static ones. Each has a floating
    /// route too, by some other neighbour.
    pub(super) fn static_routes(&self, is_static: impl Fn(IpNet) -> bool) -> String {
        let mut lines =
            BTreeMap::from(ROUTERS.map(|it| (it, "route flush proto static\n".to_string())));
        let routes = self.expected_routes().into_iter();
        for ((router, prefix), gateways) in routes.filter(|((_, prefix), _)| is_static(*prefix)) {
            let family = if prefix.addr().is_ipv4() { Family::V4 } else { Family::V6 };
            let hops = self.adjacencies(router).map(|(link, peer)| {
                let gateway = link.gateway(family, peer);
                (
                    gateways.contains(&gateway),
                    format!(" nexthop via {gateway} dev {}", link.interface(router)),
                )
            });
            let (primaries, others): (Vec<_>, Vec<_>) =
                hops.partition(|(is_primary, _)| *is_primary);
            for (hops, metric) in
                [(&primaries[..], ZEBRA_METRIC), (&others[..others.len().min(1)], 30)]
            {
                let hops: String = hops.iter().map(|(_, hop)| &**hop).collect();
                if !hops.is_empty() {
                    *lines.get_mut(router).unwrap() +=
                        &format!("route add {prefix} proto static metric {metric}{hops}\n");
                }
            }
        }
        let of_router = |(router, lines)| {
            format!(
                "ip_on {router} -6 route flush proto static; echo '{lines}' | ip_on {router} -batch -\n"
            )
        };
        lines.into_iter().map(of_router).collect()
    }

    fn expected_routes(&self) -> BTreeMap<(Machine, IpNet), BTreeSet<IpAddr>> {
        let mut routes = BTreeMap::new();
        for router in ROUTERS {
            for family in FAMILIES {
                for (prefix, origins) in self.prefixes(router, family) {
                    let gateways = self.first_hops(router, family, &origins);
                    if !gateways.is_empty() && origins.iter().all(|(it, _)| *it != router) {
                        routes.insert((router, prefix), gateways);
                    }
                }
            }
        }
        routes
    }

    /// Those that a router may install.
    fn prefixes(&self, router: Machine, family: Family) -> Vec<(IpNet, Origins)> {
        let has = |kind| self.settings.contains(&Setting { kind, router });
        let mut prefixes = vec![(family.default_route(), vec![(BORDER, 0)])];
        prefixes.extend(ROUTERS.map(|it| (family.loopback(it).into(), vec![(it, 0)])));
        for link in Link::ALL.into_iter().filter(|link| *link != Link::Spare) {
            let has_carrier = |it: &&Machine| self.event.is_none_or(|e| e.has_carrier(link, it));
            let origins = link.members().iter().filter(has_carrier);
            prefixes
                .push((link.subnet(family), origins.map(|it| (*it, self.metric(link))).collect()));
        }
        if has(Kind::RouteMap) {
            prefixes.retain(|(prefix, _)| !withheld(family).contains(prefix));
        }
        if has(Kind::BgpMultipath) && router == BGP_CLIENT && family == Family::V4 {
            prefixes.push((BGP_RANGE.parse().unwrap(), BGP_EXITS.map(|it| (it, 0)).into()));
        }
        prefixes
    }

    fn first_hops(&self, router: Machine, family: Family, origins: &Origins) -> BTreeSet<IpAddr> {
        // Bellman and Ford's algorithm, outward from the origins.
        let mut distances: BTreeMap<Machine, u32> = origins.iter().copied().collect();
        for from in ROUTERS.repeat(ROUTERS.len()) {
            for (link, peer) in self.adjacencies(from) {
                if let Some(through) = distances.get(peer).map(|rest| rest + self.metric(link)) {
                    let distance = distances.entry(from).or_insert(through);
                    *distance = through.min(*distance);
                }
            }
        }
        let is_shortest = |&(link, peer): &(Link, Machine)| {
            let through = distances.get(peer).map(|rest| rest + self.metric(link));
            through.is_some() && through == distances.get(router).copied()
        };
        let hops = self.adjacencies(router).filter(is_shortest);
        hops.map(|(link, peer)| link.gateway(family, peer)).collect()
    }

    fn adjacencies(&self, router: Machine) -> impl Iterator<Item = (Link, Machine)> {
        let is_attached = |link, end| self.event.is_none_or(|event| event.is_attached(link, end));
        Link::of(router)
            .filter(|link| link.has_adjacencies())
            .flat_map(move |link| link.peers(router).map(move |peer| (link, peer)))
            .filter(move |&(link, peer)| is_attached(link, router) && is_attached(link, peer))
    }

    fn metric(&self, link: Link) -> u32 {
        self.event.map_or(METRIC, |event| event.metric(link))
    }
}
