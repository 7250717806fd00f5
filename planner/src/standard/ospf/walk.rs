//! Follows a packet over the other routers' routes, to see whether it stays clear of a failure.
//!
//! Within an area, that is RFC 5286's inequality, and RFC 8518's for a prefix with several exits.
//! But an ABR may turn the packet into another area, from which it may come back (RFC 5286,
//! section 6.3).

use std::cell::RefCell;

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::domain::{Domain, Id, OwnLink};
use super::routes::{Candidate, Choice, LsaKind, PathType, Rank, Route};
use crate::paths::{Cost, Edge, Obstacle};
use crate::read::lsdb::Target;
use crate::topology::RouterId;

/// Bounds the recursion. Each step is an ABR, or the router after one.
const MOST_STEPS: usize = 256;

/// A walk is for one prefix and one failure.
pub(super) struct Walk<'a> {
    domain: &'a Domain<'a>,
    net: IpNet,
    /// The index of the failed link's area, which the obstacle is in.
    area: usize,
    obstacle: &'a Obstacle,
    /// The router at the failed link's other end.
    neighbour: Id,
    /// Whether the obstacle has that router, in whatever area it is met.
    avoids_neighbour: bool,
    /// Whether the failed link is part of a LAN.
    is_on_lan: bool,
    known: RefCell<FxHashMap<Id, bool>>,
}

/// What an ABR may be using if its choice cannot be foretold: the best path through each area.
fn plausible(choice: &Choice) -> Vec<Candidate> {
    let is_within_area = |it: &Candidate| it.rank.path_type == PathType::IntraArea;
    let is_beaten = |it: &Candidate, by: &Candidate| match (by.exit, it.exit) {
        // Its own summary tells what its route costs, so it uses none that costs more.
        (None, Some(_)) => it.rank.path_type == PathType::InterArea && by.rank.cost < it.rank.cost,
        _ if is_within_area(by) => by.rank < it.rank,
        _ => by.area() == it.area() && by.asbr() == it.asbr() && by.rank < it.rank,
    };
    // Each candidate is held against all the others.
    const MOST_COMPARED: usize = 64;
    let rivals = || choice.all.iter().take(MOST_COMPARED);
    let path_type = choice.best[0].rank.path_type;
    let may_win = |it: &&Candidate| it.rank.path_type <= path_type.max(PathType::InterArea);
    let candidates = choice.all.iter().filter(may_win);
    candidates.filter(|it| !rivals().any(|by| is_beaten(it, by))).copied().collect()
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        domain: &'a Domain<'a>,
        net: IpNet,
        OwnLink { area, edge: failed }: OwnLink,
        obstacle: &'a Obstacle,
    ) -> Self {
        let neighbour = domain.areas[area].ids[failed.to];
        let avoids_neighbour = obstacle.routers.contains(&failed.to);
        let is_on_lan = domain.areas[area].area.links[failed.link].lan.is_some();
        Self {
            domain,
            net,
            area,
            obstacle,
            neighbour,
            avoids_neighbour,
            is_on_lan,
            known: RefCell::default(),
        }
    }

    pub(super) fn blocks(&self, area: usize, edge: &Edge) -> bool {
        area == self.area && self.obstacle.blocks(edge)
            || self.is_avoided(self.domain.areas[area].ids[edge.to])
    }

    fn is_avoided(&self, router: Id) -> bool {
        router == self.domain.own || self.avoids_neighbour && router == self.neighbour
    }

    /// The route that the packet takes. In a stub area, or outside a range, it is a shorter prefix's.
    pub(super) fn route(&self, router: Id) -> Option<Route> {
        let mut covering = std::iter::successors(Some(self.net), IpNet::supernet);
        covering.find_map(|net| self.domain.route(router, net))
    }

    /// Whether every path from this router on is known to stay clear.
    pub(super) fn is_clear_from(&self, router: Id) -> bool {
        self.visit(router, 0)
    }

    fn visit(&self, router: Id, steps: usize) -> bool {
        if let Some(&is_clear) = self.known.borrow().get(&router) {
            return is_clear;
        }
        // A path that meets this router again is a loop, and so is not clear.
        self.known.borrow_mut().insert(router, false);
        let is_clear = !self.is_avoided(router) && steps < MOST_STEPS && self.follow(router, steps);
        self.known.borrow_mut().insert(router, is_clear);
        is_clear
    }

    fn follow(&self, router: Id, steps: usize) -> bool {
        let is_abr = self.domain.is_abr(router);
        let choice = match self.route(router) {
            Some(Route::Own) => return true,
            Some(Route::Onward(choice)) => choice,
            None => return self.is_nssa_default_router(router) && self.cannot_meet_neighbour(),
        };
        let in_use = if self.domain.is_erratic(router) { plausible(&choice) } else { choice.best };
        in_use.iter().all(|candidate| match candidate.exit {
            _ if self.may_cross_virtual_link(candidate, is_abr) => false,
            None => self.stays_out(router, candidate.rank, steps),
            Some((area, exit)) if self.domain.areas[area].ids[exit.router] == router => {
                // An ABR's default route may name that ABR, which then routes the packet on.
                let type_7 = candidate.origin.filter(|it| it.kind != LsaKind::Type5);
                let abr = type_7.map(|it| it.asbr).filter(|&asbr| self.domain.is_abr(asbr));
                self.reaches_forwarding_address(router, area, candidate)
                    && abr.is_none_or(|abr| self.visit(abr, steps + 1))
            }
            Some((area, exit)) => self.crosses_area(router, area, exit.router, steps),
        })
    }

    /// Virtual links are not in our graph, and they make ABRs route through other areas.
    fn may_cross_virtual_link(&self, candidate: &Candidate, is_abr: bool) -> bool {
        let is_in_backbone = candidate.area().is_none_or(|it| self.domain.areas[it].number == 0);
        self.domain.has_virtual_links
            && (is_in_backbone || is_abr && candidate.rank.path_type != PathType::IntraArea)
    }

    /// An ABR that offers a type 7 default route, and whose own routes we do not see.
    fn is_nssa_default_router(&self, router: Id) -> bool {
        let default = IpNet::new_assert(self.net.addr(), 0).trunc();
        let mut lsas = self.domain.areas.iter().flat_map(|area| area.externals(default));
        !self.domain.has_backbone && lsas.any(|lsa| lsa.router == router)
    }

    /// Out of our sight, a packet can meet only a router that is in other areas too.
    fn cannot_meet_neighbour(&self) -> bool {
        !self.avoids_neighbour || !self.domain.is_abr(self.neighbour)
    }

    /// Whether a packet that leaves our areas with this rank stays clear. It can come back only by
    /// an ABR whose route ranks better, and starts in one of them.
    fn stays_out(&self, from: Id, rank: Rank, steps: usize) -> bool {
        let may_bring_it_back = |&abr: &Id| match self.route(abr) {
            Some(Route::Onward(choice)) => {
                choice.best.iter().any(|it| it.exit.is_some() && it.rank < rank)
            }
            _ => false,
        };
        let others = self.domain.abrs.iter().copied().filter(|&abr| abr != from);
        // Our own router has no area that we do not see.
        let others = others.filter(|&abr| abr != self.domain.own);
        self.cannot_meet_neighbour()
            && others.filter(may_bring_it_back).all(|abr| self.visit(abr, steps + 1))
    }

    /// Whether the last hop is safe, from a router on the forwarding address's own link. That link
    /// may be the failed one, and that address the failed neighbour's.
    fn reaches_forwarding_address(&self, router: Id, area: usize, candidate: &Candidate) -> bool {
        let area = &self.domain.areas[area];
        let owners = candidate.forwarding.map(|(_, net)| area.owners(Target::Prefix(net)));
        let owners = owners.unwrap_or_default();
        let is_on_it = |id: Id| owners.iter().any(|owner| area.ids[owner.router] == id);
        let may_be_failed_link = is_on_it(self.domain.own) && (self.is_on_lan || owners.len() == 2);
        router == self.neighbour
            || !is_on_it(self.neighbour)
            || !self.avoids_neighbour && !may_be_failed_link
    }

    /// Follows every shortest path toward an exit, up to the first routers that may choose otherwise.
    fn crosses_area(&self, from: Id, index: usize, exit: RouterId, steps: usize) -> bool {
        let area = &self.domain.areas[index];
        let Some(start) = area.position(from) else { return false };
        let (graph, costs) = (&area.area.distances.graph, area.area.distances.from(start));
        let is_shortest = |from: RouterId, cost: Cost, to: RouterId| {
            costs[from] + cost == costs[to] && graph.admits(from, start)
        };
        let (mut on_path, mut pending) = (FxHashSet::from_iter([exit]), vec![exit]);
        while let Some(at) = pending.pop() {
            let before =
                graph.edges(at).iter().filter(|it| is_shortest(it.to, it.reverse_cost, at));
            pending.extend(before.map(|edge| edge.to).filter(|&router| on_path.insert(router)));
        }

        // The routers within an area agree with each other, but not always with an ABR.
        let is_from_abr = self.domain.is_abr(from);
        let (mut seen, mut pending) = (FxHashSet::default(), vec![start]);
        while let Some(at) = pending.pop() {
            let is_next = |it: &&Edge| on_path.contains(&it.to) && is_shortest(at, it.cost, it.to);
            for edge in graph.edges(at).iter().filter(is_next) {
                let next = area.ids[edge.to];
                let may_refuse = area.area.database.nodes[edge.to].may_refuse_transit;
                if self.blocks(index, edge) || may_refuse && edge.to != exit {
                    return false;
                } else if is_from_abr
                    || edge.to == exit
                    || self.may_choose_otherwise(index, edge.to)
                {
                    if !self.visit(next, steps + 1) {
                        return false;
                    }
                } else if seen.insert(edge.to) {
                    pending.push(edge.to);
                }
            }
        }
        true
    }

    /// An ABR, or a router that has the prefix itself.
    fn may_choose_otherwise(&self, area: usize, router: RouterId) -> bool {
        let area = &self.domain.areas[area];
        let id = area.ids[router];
        self.domain.is_abr(id)
            || area.owners(Target::Prefix(self.net)).iter().any(|exit| exit.router == router)
            || area.externals(self.net).any(|lsa| lsa.router == id)
    }
}
