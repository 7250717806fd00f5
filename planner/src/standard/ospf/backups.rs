//! The router's own next hops toward an OSPF prefix, and its backups for each of them.

use std::borrow::Cow;

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::domain::{Domain, OwnLink};
use super::routes::{Candidate, Choice, PathType, Route};
use super::walk::Walk;
use crate::ir::{MAX_NEXT_HOPS, Stack};
use crate::paths::{Cost, Edge, Repairer};
use crate::standard::area::Area;
use crate::standard::destinations::Destination;
use crate::standard::paths::{Backup, NextHop, Paths};
use crate::topology::{Protection, RouterId};

/// RFC 6987: a link with this metric wants no transit.
const MAX_LINK_METRIC: Cost = 0xffff;

/// Plans one prefix.
struct Planner<'a> {
    domain: &'a Domain<'a>,
    net: IpNet,
    /// By area: the exits that the route has there, and those that would take over.
    destinations: Vec<Cow<'a, Destination>>,
    primaries: Vec<OwnLink<'a>>,
}

/// `None` if the route leads to no neighbour.
pub(super) fn paths<'a>(domain: &'a Domain<'a>, net: IpNet, choice: &Choice) -> Option<Paths> {
    let mut primaries = Vec::new();
    for candidate in &choice.best {
        primaries.extend(first_hops(domain, candidate)?);
    }
    primaries.sort_by_key(|link| link.edge.port);
    primaries.dedup_by_key(|link| link.edge.port);
    primaries.truncate(MAX_NEXT_HOPS);
    let destinations = (0..domain.areas.len()).map(|area| destination(domain, area, net, choice));
    let planner = Planner { domain, net, destinations: destinations.collect(), primaries };

    let primaries: Vec<_> = planner.primaries.iter().map(|&link| planner.direct(link)).collect();
    let backups = planner.primaries.iter().flat_map(|&failed| planner.backups(failed));
    let backups = backups.filter(|backup| !primaries.contains(&backup.next_hop)).collect();
    (!primaries.is_empty()).then_some(Paths { primaries, backups })
}

/// `None` for one of the router's own ranges, and for a forwarding address on one of its own
/// links that is no neighbour's.
fn first_hops<'a>(domain: &'a Domain<'a>, candidate: &Candidate) -> Option<Vec<OwnLink<'a>>> {
    let (index, exit) = candidate.exit?;
    let area = domain.areas[index].area;
    if exit.router != area.own {
        let edges = area.distances.next_hops(area.own, exit.router);
        let edges = edges.filter(|edge| !only_rejoins_own_lan(area, edge, exit.router));
        return Some(edges.map(|edge| OwnLink { area: index, edge }).collect());
    }
    let (address, _) = candidate.forwarding?;
    let has_it = |edge: &&Edge| area.neighbours[edge.port.index()].addresses.contains(&address);
    Some(vec![OwnLink { area: index, edge: area.own_edges().iter().find(has_it)? }])
}

/// Where another path to one of the router's own LANs costs as much as its own interface, the
/// daemons use only that interface for what lies beyond the LAN.
fn only_rejoins_own_lan(area: &Area, first: &Edge, exit: RouterId) -> bool {
    let lan = |edge: &Edge| area.links[edge.link].lan.as_ref();
    let is_tied =
        |edge: &&Edge| area.distances.between(area.own, edge.to) + edge.reverse_cost == edge.cost;
    let tied: Vec<_> = area.own_edges().iter().filter(is_tied).filter_map(lan).collect();
    if tied.is_empty() {
        return false;
    }
    let (mut seen, mut pending) = (FxHashSet::from_iter([first.to]), vec![first.to]);
    while let Some(at) = pending.pop() {
        let onward = area.distances.next_hops(at, exit);
        let onward = onward.filter(|edge| lan(edge).is_none_or(|lan| !tied.contains(&lan)));
        pending.extend(onward.map(|edge| edge.to).filter(|&router| seen.insert(router)));
    }
    !seen.contains(&exit)
}

fn destination<'a>(
    domain: &'a Domain<'a>,
    area: usize,
    net: IpNet,
    choice: &Choice,
) -> Cow<'a, Destination> {
    let rank = choice.best[0].rank;
    let within = domain.areas[area].prefixes.get(&net);
    if let Some(&to) = within.filter(|_| rank.path_type == PathType::IntraArea) {
        return Cow::Borrowed(to);
    }
    let mut to = Destination::new(net, false);
    let rivals = choice.all.iter().filter(|it| {
        (it.rank.path_type, it.rank.is_second_choice) == (rank.path_type, rank.is_second_choice)
    });
    for (_, exit) in rivals.filter_map(|it| it.exit).filter(|(index, _)| *index == area) {
        if exit.router != domain.areas[area].area.own {
            to.add_exit(exit.router, exit.metric, None);
        }
    }
    Cow::Owned(to)
}

impl<'a> Planner<'a> {
    fn direct(&self, OwnLink { area, edge }: OwnLink) -> NextHop {
        self.domain.areas[area].router.encoder.direct(edge, &self.destinations[area])
    }

    fn own_links(&self) -> impl Iterator<Item = OwnLink<'a>> + use<'a> {
        let areas = self.domain.areas.iter().enumerate();
        areas.flat_map(|(area, it)| {
            it.area.own_edges().iter().map(move |edge| OwnLink { area, edge })
        })
    }

    /// The best backup comes first. If it leaves by the failed link's LAN, a loss of carrier takes
    /// it down too, so a second one follows. A backup without labels comes last, as a neighbour may
    /// advertise SR and yet switch no labels.
    fn backups(&self, failed: OwnLink<'a>) -> Vec<Backup> {
        let Some(repairers) = self.domain.areas[failed.area].router.repairers_of(failed.edge)
        else {
            return Vec::new();
        };
        let walks = repairers[0].obstacles().map(|(protects, obstacle)| {
            (protects, Walk::new(self.domain, self.net, failed, obstacle))
        });
        let walks: Vec<_> = walks.collect();
        let mut found = walks.iter().enumerate().filter_map(|(attempt, (protects, walk))| {
            let repair = |it: &Repairer| self.repair(failed.area, it, attempt, walk);
            let alternate = || Some(self.direct(self.alternate(failed, walk, false)?));
            Some((*protects, repairers.iter().find_map(repair).or_else(alternate)?))
        });
        let mut chosen = Vec::from_iter(found.next());
        let neighbours = self.domain.areas[failed.area].area.neighbours;
        let is_on_same_lan = |(_, hop): &(Protection, NextHop)| {
            neighbours[hop.port.index()].interface == neighbours[failed.edge.port.index()].interface
        };
        if chosen.first().is_some_and(is_on_same_lan) {
            chosen.extend(found.find(|it| !is_on_same_lan(it)));
        }
        if chosen.iter().any(|(_, hop)| !hop.labels.is_empty()) {
            let plain = walks.iter().find_map(|(protects, walk)| {
                let port = self.alternate(failed, walk, true)?.edge.port;
                Some((*protects, NextHop { port, labels: Stack::new(), needs_last_label: true }))
            });
            let is_new = |plain: &NextHop| {
                !chosen.iter().any(|(_, hop)| hop.port == plain.port && hop.labels.is_empty())
            };
            chosen.extend(plain.filter(|(_, plain)| is_new(plain)));
        }
        let backup = |(protects, next_hop): (_, NextHop)| {
            let link = self.own_links().find(|link| link.edge.port == next_hop.port);
            let direct_label = link.and_then(|link| self.direct(link).labels.first().copied());
            Backup { failed: failed.edge.port, protects, next_hop, direct_label }
        };
        chosen.into_iter().map(backup).collect()
    }

    /// TI-LFA within the failed link's area, to a router from which the routes stay clear.
    fn repair(&self, area: usize, by: &Repairer, attempt: usize, walk: &Walk) -> Option<NextHop> {
        let (it, to) = (&self.domain.areas[area], &self.destinations[area]);
        if !it.router.encoder.may_push() || it.number == 0 && self.domain.has_virtual_links {
            return None;
        }
        let repair = by.repairs(&to.exits).nth(attempt)??;
        let is_clear = |router: usize| walk.is_clear_from(it.ids[router]);
        let (hop, release) = it.router.encoder.repair_and_release(&repair, to, is_clear)?;
        is_clear(release).then_some(hop)
    }

    /// RFC 5286: the nearest neighbour, in any area, whose own route stays clear.
    fn alternate(
        &self,
        failed: OwnLink,
        walk: &Walk,
        skips_primaries: bool,
    ) -> Option<OwnLink<'a>> {
        let is_primary = |edge: &Edge| self.primaries.iter().any(|it| it.edge.port == edge.port);
        let ranked = self.own_links().filter_map(|link @ OwnLink { area, edge }| {
            if walk.blocks(area, edge) || skips_primaries && is_primary(edge) {
                return None;
            }
            let it = &self.domain.areas[area];
            let route = walk.route(it.ids[edge.to]);
            // Section 3.5, and RFC 8518, section 5.1: a stub router is spared, and so is a link
            // that the operator has drained, unless the traffic is on such a one already.
            let is_stub_router =
                edge.reverse_cost == MAX_LINK_METRIC || it.area.database.nodes[edge.to].no_transit;
            let is_spared = is_stub_router && !matches!(route, Some(Route::Own))
                || edge.cost == MAX_LINK_METRIC && failed.edge.cost != MAX_LINK_METRIC;
            let rest = route.and_then(|route| route.rank()).map_or(0, |rank| rank.cost);
            let is_usable = (!is_spared || is_primary(edge)) && walk.is_clear_from(it.ids[edge.to]);
            is_usable.then_some(((area != failed.area, edge.cost + rest), link))
        });
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, link)| link)
    }
}
