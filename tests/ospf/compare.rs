//! Holds each router's plan against the routes that the daemons have installed.

use std::collections::BTreeSet;

use ipnet::IpNet;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::{Neighbour, NextHop, Paths, plan_paths};
use sidestep_planner::topology::Protection;

use super::network::{AreaKind, Network, Router, Suite, Version};
use super::tables::{Forwarding, Hop, Route, Table, Trail};

/// What one router knows, and what it has made of that.
pub(super) struct View {
    pub areas: Vec<Database>,
    pub neighbours: Vec<Neighbour>,
    pub table: Table,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub routes: usize,
    pub backups: usize,
    pub with_labels: usize,
    /// A route's next hops, each of which may fail.
    pub failures: usize,
    /// Of those, the ones that have another way.
    pub covered: Coverage,
    /// The same, for a way that avoids the neighbour.
    pub node_covered: Coverage,
    /// Routes of ospf6d that are not those that its database gives.
    pub erratic: usize,
    /// Backups that fail by another router's fault: such a route, or one that FRR has dropped.
    pub misled: usize,
    pub faults: Vec<String>,
}

#[derive(Debug, Default)]
pub(super) struct Coverage {
    pub planned: usize,
    /// By brute force over every router's real routes.
    pub possible: usize,
    /// The same, where the router's own database is enough to show it.
    pub evident: usize,
}

struct Comparison<'a> {
    forwarding: &'a Forwarding<'a>,
    router: usize,
    view: &'a View,
    protect: Protection,
    /// Each router and prefix for which ospf6d has not the route that its database gives.
    erratic: &'a mut BTreeSet<(usize, IpNet)>,
    label: &'a str,
    tally: &'a mut Tally,
}

pub(super) fn compare(
    network: &Network,
    version: Version,
    views: &[View],
    label: &str,
    tally: &mut Tally,
) {
    let tables = views.iter().map(|view| &view.table).collect();
    let forwarding = &Forwarding { network, version, tables };
    let erratic = &mut BTreeSet::new();
    // The first round only compares next hops, and so finds where ospf6d is erratic.
    for protect in [Protection::None, Protection::Link, Protection::Node] {
        for (router, view) in views.iter().enumerate() {
            Comparison { forwarding, router, view, protect, erratic, label, tally }.run();
        }
    }
    tally.erratic += erratic.len();
}

impl Comparison<'_> {
    fn fault(&mut self, net: IpNet, what: String) {
        let Self { label, router, protect, .. } = self;
        self.tally.faults.push(format!("{label}, r{router} to {net}, {protect:?}: {what}"));
    }

    fn hop(&self, planned: &NextHop) -> Hop {
        let neighbour = &self.view.neighbours[planned.port.index()];
        let link = neighbour.interface[1..].parse().unwrap();
        let router = self.forwarding.network.router_at(link, neighbour.addresses[0]).unwrap();
        Hop { link, router, labels: planned.labels.iter().map(|label| label.get()).collect() }
    }

    fn run(&mut self) {
        let View { areas, neighbours, table } = self.view;
        let Forwarding { network, version, .. } = *self.forwarding;
        // As a stub router, ospf6d does not even look past itself.
        let has_no_route = !table.routes.values().any(|route| route.is_from_ospf);
        if has_no_route
            && network.runs_ospf6d(version)
            && network.routers[self.router].is_stub_router
        {
            return;
        }
        let plan = plan_paths(areas, neighbours, self.protect).unwrap();
        let installed = table.routes.iter().filter(|(_, it)| it.is_from_ospf).map(|(net, _)| net);
        for &net in installed.chain(plan.prefixes.keys()).collect::<BTreeSet<_>>() {
            let (route, paths) = (table.routes.get(&net), plan.prefixes.get(&net));
            // An address of the router's own, or a static route, beats OSPF.
            if route.is_some_and(|route| !route.is_from_ospf) || self.originates(net) {
                continue;
            }
            // A route that also leads to a host is not ours to protect.
            let real = route.filter(|route| !route.has_other_hops).map(|route| route.hops.clone());
            let ours = paths.map(|it| it.primaries.iter().map(|hop| self.hop(hop)).collect());
            // ospf6d also loses a next hop where equal-cost paths part and join twice in a row.
            let lacks_some =
                real.as_ref().zip(ours.as_ref()).is_some_and(|(real, ours)| real.is_subset(ours));
            if ours != real && (self.is_erratic(net) || lacks_some && network.runs_ospf6d(version))
            {
                self.erratic.insert((self.router, net));
            } else if ours != real {
                self.fault(net, format!("we have {ours:?}, and the daemon {route:?}"));
            } else if let Some((route, paths)) =
                route.zip(paths).filter(|_| self.protect != Protection::None)
            {
                self.tally.routes += usize::from(self.protect == Protection::Link);
                paths.primaries.iter().for_each(|failed| self.fail(net, route, paths, failed));
            }
        }
    }

    /// A failed link is the router's own, so a way that never comes back to it stays off that link.
    fn survives(&self, hop: &Hop, trail: &Trail, failed: &Hop, protects: Protection) -> bool {
        (hop.link, hop.router) != (failed.link, failed.router)
            && !trail.is_lost
            && !trail.routers.contains(&self.router)
            && (protects != Protection::Node || !trail.routers.contains(&failed.router))
    }

    fn fail(&mut self, net: IpNet, route: &Route, paths: &Paths, primary: &NextHop) {
        let failed = self.hop(primary);
        let backups: Vec<_> = paths.backups.iter().filter(|it| it.failed == primary.port).collect();
        for backup in &backups {
            let hop = self.hop(&backup.next_hop);
            let trail = self.forwarding.trail(&hop, net);
            self.tally.backups += 1;
            self.tally.with_labels += usize::from(!hop.labels.is_empty());
            if self.survives(&hop, &trail, &failed, backup.protects) {
                continue;
            }
            if self.meets_erratic(net, &trail) || self.is_dropped_by_frr(net, &trail) {
                self.tally.misled += 1;
                return;
            }
            self.fault(net, format!("{hop:?} does not survive {failed:?}: {trail:?}"));
        }
        let has_siblings = route.hops.len() > 1;
        if self.protect == Protection::Node && has_siblings {
            return;
        }
        let ours = has_siblings || backups.iter().any(|it| it.protects == self.protect);
        let trails = self.search(net, &failed);
        let is_possible = has_siblings || !trails.is_empty();
        let is_evident = has_siblings
            || self.has_ti_lfa(net, &failed)
            || trails.iter().any(|trail| self.is_evident(net, trail, &failed));
        // Labels reach more than any neighbour does.
        if is_evident && !ours || ours && !is_possible && !self.has_sr() {
            self.fault(
                net,
                format!("for {failed:?} we have {backups:?}; a search finds {trails:?}"),
            );
        }
        if !self.has_sr() {
            let is_link = self.protect == Protection::Link;
            self.tally.failures += usize::from(is_link);
            let counts =
                if is_link { &mut self.tally.covered } else { &mut self.tally.node_covered };
            counts.planned += usize::from(ours);
            counts.possible += usize::from(is_possible);
            counts.evident += usize::from(is_evident);
        }
    }

    /// ospf6d may even route its own range, by what another ABR has passed on.
    fn originates(&self, net: IpNet) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let is_range =
            |area| network.has_range(version, area, self.router) && version.range(area) == net;
        network.routers[self.router].externals.iter().any(|it| version.external(it.number) == net)
            || network.runs_ospf6d(version) && (0..network.areas.len()).any(is_range)
    }

    fn meets_erratic(&self, net: IpNet, trail: &Trail) -> bool {
        let mut covering = self.erratic.iter().filter(|(_, it)| it.contains(&net));
        covering.any(|(router, _)| trail.routers.contains(router))
    }

    /// As an ABR, FRR may reach an NSSA's translator through a stub area. It then has no route to
    /// what that translates, failure or not, and no other router can tell.
    fn is_dropped_by_frr(&self, net: IpNet, trail: &Trail) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let in_nssa =
            network.routers.iter().filter(|it| network.areas[it.area].kind == AreaKind::Nssa);
        network.suite == Suite::Frr
            && trail.lacking.iter().any(|&router| network.is_abr(router))
            && !trail.routers.contains(&self.router)
            && in_nssa.flat_map(|it| &it.externals).any(|it| version.external(it.number) == net)
    }

    /// An ABR of FRR that reaches a translator through a stub area or an NSSA advertises no way to
    /// it. Whether it has dropped the route or knows a better one, no LSA outside that area tells.
    fn meets_abr_beside_translator(&self, net: IpNet, trail: &Trail) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let brings_it = |it: &&Router| {
            it.externals.iter().any(|external| version.external(external.number) == net)
        };
        let areas = network.routers.iter().filter(brings_it).map(|it| &network.areas[it.area]);
        let translators: Vec<_> =
            areas.filter(|it| it.kind == AreaKind::Nssa).flat_map(|it| &it.abrs).collect();
        let is_unseen = |area: usize| network.areas_of(self.router).all(|it| it.0 != area);
        let is_beside_one = |&router: &usize| {
            network.areas_of(router).any(|(number, area)| {
                area.kind != AreaKind::Normal
                    && is_unseen(number)
                    && area.abrs.contains(&router)
                    && area.abrs.iter().any(|abr| *abr != router && translators.contains(&abr))
            })
        };
        network.suite == Suite::Frr && trail.routers.iter().any(is_beside_one)
    }

    fn has_sr(&self) -> bool {
        self.forwarding.network.has_sr && self.forwarding.version == Version::V2
    }

    /// The backbone is a ring, so labels lead round any one failure to each of its loopbacks.
    fn has_ti_lfa(&self, net: IpNet, failed: &Hop) -> bool {
        let routers = &self.forwarding.network.routers;
        let owner = (0..routers.len()).find(|&it| Version::V2.loopback(it) == net);
        self.has_sr()
            && routers[self.router].area == 0
            && owner.is_some_and(|owner| {
                routers[owner].area == 0
                    && (self.protect == Protection::Link || owner != failed.router)
            })
    }

    /// Tries every neighbour, over the real routes.
    fn search(&self, net: IpNet, failed: &Hop) -> Vec<Trail> {
        let network = self.forwarding.network;
        let hops = network.links_of(self.router).flat_map(|(link, it)| {
            let others = it.ends.iter().filter(|end| end.0 != self.router);
            others.map(move |end| Hop { link, router: end.0, labels: Vec::new() })
        });
        let alternate = |hop: Hop| {
            let trail = self.forwarding.trail(&hop, net);
            // RFC 5286, section 3.5. A router of BIRD's OSPFv3 may not know a stub router for one.
            let is_transit = trail.routers.len() > 1 || self.is_neighbours_address(net, hop.router);
            let is_spared = network.routers[hop.router].is_stub_router
                && is_transit
                && !self.hides_stub_routers();
            (self.survives(&hop, &trail, failed, self.protect) && !is_spared).then_some(trail)
        };
        hops.filter_map(alternate).collect()
    }

    /// ospf6d 10 advertises each end of a link by itself. The other end passes such a packet on.
    fn is_neighbours_address(&self, net: IpNet, router: usize) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        network.links_of(router).any(|(id, link)| {
            let mut others = link.ends.iter().filter(|end| end.0 != router);
            others.any(|end| net == network.address(version, id, end.0).addr().into())
        })
    }

    /// A forwarding address on a LAN may be the failed neighbour's, for all that the LSAs say.
    fn may_be_forwarding_address(&self, net: IpNet) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let mut externals = network.routers.iter().flat_map(|it| &it.externals);
        self.protect == Protection::Node
            && externals.any(|it| it.lan.is_some() && version.external(it.number) == net)
    }

    fn hides_stub_routers(&self) -> bool {
        self.forwarding.network.suite == Suite::Bird && self.forwarding.version == Version::V3
    }

    /// Whether the router's own database is enough to know that a trail is safe.
    fn is_evident(&self, net: IpNet, trail: &Trail, failed: &Hop) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let is_seen = |area: usize| network.areas_of(self.router).any(|it| it.0 == area);
        let ends_in_sight =
            |&end: &usize| network.area_of(version, net, end).map_or(!network.is_abr(end), is_seen);
        let stays_in_sight = trail.ends.iter().all(ends_in_sight)
            && trail.links.iter().all(|&link| is_seen(network.links[link].area));
        let is_multi_homed =
            net == version.anycast() || (1..4).any(|it| version.external(it) == net);
        let is_uneven_lan = |&link: &usize| {
            let link = &network.links[link];
            link.is_lan() && link.ends.iter().any(|end| end.1 != link.ends[0].1)
        };
        if trail.links.iter().any(is_uneven_lan) {
            // A member may reach it as cheaply through us. These daemons ignore that, but others do not.
            false
        } else if self.meets_abr_beside_translator(net, trail) {
            false
        } else if self.hides_stub_routers() {
            stays_in_sight && trail.routers == trail.ends && !self.may_be_forwarding_address(net)
        } else if network.runs_ospf6d(version) {
            let meets_abr = trail.routers.iter().any(|&router| network.is_abr(router));
            !meets_abr && !self.is_erratic(net)
        } else if is_multi_homed {
            // An ABR may have a better way in an area that we do not see, and no LSA need say so.
            stays_in_sight && !self.may_be_forwarding_address(net)
        } else if self.may_be_forwarding_address(net) {
            false
        } else {
            // Nothing tells a router whether a way through another area passes some ABR.
            stays_in_sight || self.protect == Protection::Link || !network.is_abr(failed.router)
        }
    }

    /// Beyond its own areas, ospf6d's routes depend on the order in which it has learnt them. It
    /// loses equal-cost next hops, and keeps routes that better ones have replaced.
    fn is_erratic(&self, net: IpNet) -> bool {
        let Forwarding { network, version, .. } = *self.forwarding;
        let mut areas =
            (0..network.routers.len()).filter_map(|it| network.area_of(version, net, it));
        let is_within_area = areas.any(|area| network.areas_of(self.router).any(|it| it.0 == area));
        network.runs_ospf6d(version) && (!is_within_area || net == version.anycast())
    }
}
