//! Any router's route to a prefix, as far as our own areas tell (RFC 2328, section 16).
//!
//! Where the daemons differ, the other routers are taken to choose as ours does.

use std::cmp::Reverse;
use std::net::IpAddr;

use ipnet::IpNet;

use super::domain::{Domain, Id, IndexedArea};
use crate::ir::Exit;
use crate::paths::Cost;
use crate::read::lsdb::{External, OspfDaemon, Target};

/// In order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PathType {
    IntraArea,
    InterArea,
    External1,
    /// With its metric.
    External2(u32),
}

/// The lowest wins. It falls with each hop that a packet takes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub path_type: PathType,
    /// For an external route: it does not keep within one area other than the backbone.
    pub is_second_choice: bool,
    pub cost: Cost,
}

/// One path to a prefix or to an ASBR.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub rank: Rank,
    /// The index of the area that it starts in, and where it leaves that, with the rest of its
    /// cost. It is absent for a path that starts in an area that we do not see, and that only the
    /// router's summaries reveal.
    pub exit: Option<(usize, Exit)>,
    /// A forwarding address, and the prefix that leads there.
    pub forwarding: Option<(IpAddr, IpNet)>,
    /// Set for an external route.
    pub origin: Option<Origin>,
}

/// The LSA behind an external route. Of routes that rank alike, BIRD takes the one with the
/// greatest origin (RFC 3101, section 2.5).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub kind: LsaKind,
    pub asbr: Id,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LsaKind {
    Type7,
    Type5,
    Type7WithPBit,
}

pub(super) enum Route {
    /// The router has the prefix itself, or brings it into OSPF.
    Own,
    Onward(Choice),
}

pub(super) struct Choice {
    /// The candidates that are in use. There is at least one.
    pub best: Vec<Candidate>,
    /// The candidates in use, and those that would take over.
    pub all: Vec<Candidate>,
}

impl Route {
    /// The router's own prefix has no rank, and so sorts first.
    pub(super) fn rank(&self) -> Option<Rank> {
        match self {
            Self::Own => None,
            Self::Onward(choice) => Some(choice.best[0].rank),
        }
    }
}

impl Candidate {
    /// The index of the area that it starts in, if we see that area.
    pub(super) fn area(&self) -> Option<usize> {
        self.exit.map(|(area, _)| area)
    }

    pub(super) fn asbr(&self) -> Option<Id> {
        self.origin.map(|origin| origin.asbr)
    }

    fn new(path_type: PathType, cost: Cost, exit: Option<(usize, Exit)>) -> Self {
        let rank = Rank { path_type, is_second_choice: false, cost };
        Self { rank, exit, forwarding: None, origin: None }
    }
}

fn keep_least<K: Ord>(candidates: &mut Vec<Candidate>, key: impl Fn(&Candidate) -> K) {
    let least = candidates.iter().map(&key).min();
    candidates.retain(|it| Some(key(it)) == least);
}

impl Domain<'_> {
    pub(super) fn route(&self, router: Id, net: IpNet) -> Option<Route> {
        let is_owner = |(_, area, at): (_, &IndexedArea, _)| {
            area.owners(Target::Prefix(net)).iter().any(|exit| exit.router == at)
        };
        if self.areas_of(router).any(is_owner) || self.redistributes(router, net) {
            return Some(Route::Own);
        }
        self.internal(router, net).or_else(|| self.external(router, net)).map(Route::Onward)
    }

    /// A router redistributes only the route that it uses. But an ABR also translates type 7 LSAs,
    /// and gives an NSSA a default route whether it has one or not.
    fn redistributes(&self, router: Id, net: IpNet) -> bool {
        let lsas = || {
            let areas = self.areas_of(router);
            areas.flat_map(|(_, area, _)| area.externals(net).map(|it| (area.is_stub(), it)))
        };
        let is_real = |(is_type_7, lsa): (bool, &External)| match is_type_7 {
            _ if !self.is_abr(router) => true,
            true => net.prefix_len() > 0,
            false => match lsa.forwarding_address {
                Some(address) => self.is_attached_outside_nssa(router, address),
                None => !lsas().any(|(is_type_7, it)| is_type_7 && it.router != router),
            },
        };
        lsas().filter(|(_, lsa)| lsa.router == router).any(is_real)
    }

    fn is_attached_outside_nssa(&self, router: Id, address: IpAddr) -> bool {
        self.areas_of(router).filter(|(_, area, _)| !area.is_stub()).any(|(_, area, at)| {
            area.area.database.nodes[at].prefixes.iter().any(|it| it.net.contains(&address))
        })
    }

    /// As an ABR, ospf6d takes the summaries of any area, and passes them on to any other. Which of
    /// its paths to a summary or an ASBR it keeps depends on the order in which it learnt them.
    pub(super) fn is_erratic(&self, router: Id) -> bool {
        self.daemon == OspfDaemon::Ospf6d && self.is_abr(router)
    }

    /// An area that we do not see has no number. If we see the backbone, that area is another one.
    fn area_number(&self, candidate: &Candidate) -> Option<u32> {
        candidate.area().map(|area| self.areas[area].number)
    }

    fn keeps_off_backbone(&self, candidate: &Candidate) -> bool {
        candidate.rank.path_type == PathType::IntraArea && self.area_number(candidate) != Some(0)
    }

    /// Sections 16.1 and 16.2.
    fn candidates(&self, router: Id, to: Target) -> Vec<Candidate> {
        let mut all = Vec::new();
        for (index, area, at) in self.areas_of(router) {
            let candidate = |path_type, exit: Exit| {
                let cost = area.cost(at, exit.router)? + Cost::from(exit.metric);
                Some(Candidate::new(path_type, cost, Some((index, exit))))
            };
            let before = all.len();
            all.extend(area.owners(to).iter().filter_map(|&it| candidate(PathType::IntraArea, it)));
            if all.len() == before || self.is_erratic(router) && matches!(to, Target::Asbr(_)) {
                let is_heeded = |it: &&Exit| it.router != at && self.heeds(router, area, to);
                let summaries = area.summaries(to).iter().filter(is_heeded);
                all.extend(summaries.filter_map(|&it| candidate(PathType::InterArea, it)));
            }
        }
        if router != self.own || self.daemon != OspfDaemon::Ospf6d {
            let hidden = self.hidden_candidate(router, to, &all);
            all.extend(hidden);
        }
        all
    }

    /// Whether a router uses the summaries of an area.
    fn heeds(&self, router: Id, area: &IndexedArea, to: Target) -> bool {
        if !self.is_abr(router) {
            return true;
        }
        match self.daemon {
            OspfDaemon::Bird => area.number == 0,
            // RFC 3509: an ABR that is cut off from the backbone uses its other areas.
            OspfDaemon::Ospfd => {
                let is_cut_off = self.areas_of(router).any(|(_, backbone, at)| {
                    backbone.number == 0 && backbone.area.distances.graph.edges(at).is_empty()
                });
                let is_default = matches!(to, Target::Prefix(net) if net.prefix_len() == 0);
                area.number == 0 || is_cut_off && !(is_default && area.is_stub())
            }
            OspfDaemon::Ospf6d => true,
        }
    }

    /// An ABR's own summary that none of the `visible` candidates explains. It stands for a path
    /// through an area that we do not see, or for a range.
    fn hidden_candidate(&self, router: Id, to: Target, visible: &[Candidate]) -> Option<Candidate> {
        let mut areas =
            self.areas_of(router).filter(|(_, it, _)| it.number == 0 || !self.has_backbone);
        areas.find_map(|(index, area, at)| {
            let cost = Cost::from(area.summaries(to).iter().find(|it| it.router == at)?.metric);
            let intra = || visible.iter().filter(|it| it.rank.path_type == PathType::IntraArea);
            let is_elsewhere = |it: &Candidate| it.area().is_some_and(|other| other != index);
            // A range has a cost of its own, so any path through another area may be meant.
            if intra().any(|it| is_elsewhere(it) && it.rank.cost <= cost) {
                return None;
            }
            // Only routes within an area enter the backbone, and only such a route beats another.
            let is_intra = area.number == 0 || intra().next().is_some();
            let path_type = if is_intra { PathType::IntraArea } else { PathType::InterArea };
            Some(Candidate::new(path_type, cost, None))
        })
    }

    fn internal(&self, router: Id, net: IpNet) -> Option<Choice> {
        let all = self.candidates(router, Target::Prefix(net));
        let mut best = all.clone();
        if router == self.own && self.is_erratic(router) {
            // The backbone's summaries are those that it most often keeps.
            keep_least(&mut best, |it| {
                (it.rank.path_type, !self.keeps_off_backbone(it) && self.area_number(it) != Some(0))
            });
        }
        keep_least(&mut best, |it| it.rank);
        if router == self.own {
            match self.daemon {
                OspfDaemon::Ospfd => {}
                OspfDaemon::Ospf6d => keep_least(&mut best, |it| self.area_number(it)),
                OspfDaemon::Bird => keep_least(&mut best, |it| Reverse(self.area_number(it))),
            }
        }
        (!best.is_empty()).then_some(Choice { best, all })
    }

    /// Section 16.4, step 3. For a type 7 LSA, `nssa` is the index of its area.
    fn to_asbr(&self, router: Id, asbr: Id, nssa: Option<usize>) -> Option<Choice> {
        let mut all = self.candidates(router, Target::Asbr(asbr));

        let is_in_stub = |it: &Candidate| it.area().is_some_and(|area| self.areas[area].is_stub());
        let fits = |it: &Candidate| match (nssa, self.daemon) {
            (None, OspfDaemon::Ospf6d) | (Some(_), OspfDaemon::Ospfd) => true,
            (None, _) => !is_in_stub(it),
            (Some(_), _) => it.area() == nssa,
        };
        // FRR first chooses the path to the ASBR, and then drops an LSA that does not fit it.
        if self.daemon == OspfDaemon::Bird {
            all.retain(fits);
        }
        let mut best = all.clone();
        if self.daemon == OspfDaemon::Ospf6d {
            keep_least(&mut best, |it| (it.rank.cost, it.rank.path_type, self.area_number(it)));
        } else {
            keep_least(&mut best, |it| {
                let is_second_choice = self.prefers_non_backbone && !self.keeps_off_backbone(it);
                (is_second_choice, it.rank.cost, Reverse(self.area_number(it)))
            });
        }
        best.first().is_some_and(fits).then_some(Choice { best, all })
    }

    /// The longest match among the routes within OSPF.
    fn to_address(&self, router: Id, address: IpAddr) -> Option<(IpNet, Choice)> {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|net| Some((net, self.internal(router, net)?)))
    }

    /// Section 16.4, and RFC 3101, section 2.5.
    fn external(&self, router: Id, net: IpNet) -> Option<Choice> {
        let (mut best, mut all, mut has_type_5) = (Vec::new(), Vec::new(), false);
        for (index, area, _) in self.areas_of(router) {
            // Every other area has the same type 5 LSAs.
            if !area.is_stub() && std::mem::replace(&mut has_type_5, true) {
                continue;
            }
            for lsa in area.externals(net) {
                if let Some(choice) = self.by_lsa(router, lsa, area.is_stub().then_some(index)) {
                    best.extend(choice.best);
                    all.extend(choice.all);
                }
            }
        }
        keep_least(&mut best, |it| it.rank);
        if router == self.own && self.daemon == OspfDaemon::Bird {
            keep_least(&mut best, |it| Reverse(it.origin));
        }
        (!best.is_empty()).then_some(Choice { best, all })
    }

    fn by_lsa(&self, router: Id, lsa: &External, nssa: Option<usize>) -> Option<Choice> {
        if nssa.is_some_and(|area| self.ignores_default(router, lsa, &self.areas[area])) {
            return None;
        }
        // Another ABR's translation stands for the type 7 LSA that we may not see.
        let is_translation = router != self.own && nssa.is_none() && lsa.router == router;
        let to_asbr = match is_translation {
            true => None,
            false if lsa.router == router => return None,
            false => Some(self.to_asbr(router, lsa.router, nssa)?),
        };
        let (forwarding, mut choice) = match lsa.forwarding_address {
            None => (None, to_asbr?),
            Some(address) => {
                let (net, choice) = self.to_address(router, address)?;
                (Some((address, net)), choice)
            }
        };
        let first = choice.best[0];
        let stays_in_nssa = first.rank.path_type == PathType::IntraArea && first.area() == nssa;
        if self.daemon == OspfDaemon::Bird && nssa.is_some() && !stays_in_nssa {
            return None;
        }
        let (path_type, metric) = match lsa.is_type_2 {
            true => (PathType::External2(lsa.metric), 0),
            false => (PathType::External1, lsa.metric),
        };
        let kind = match nssa {
            None => LsaKind::Type5,
            Some(_) if lsa.propagates => LsaKind::Type7WithPBit,
            Some(_) => LsaKind::Type7,
        };
        for it in choice.best.iter_mut().chain(&mut choice.all) {
            let is_second_choice = self.prefers_non_backbone && !self.keeps_off_backbone(it);
            it.rank = Rank { path_type, is_second_choice, cost: it.rank.cost + Cost::from(metric) };
            it.forwarding = forwarding;
            it.origin = Some(Origin { kind, asbr: lsa.router });
            if let Some((_, exit)) = &mut it.exit {
                exit.metric = exit.metric.saturating_add(metric);
            }
        }
        Some(choice)
    }

    /// RFC 3101, section 2.5, step 3: an ABR takes a type 7 default route only if it may be
    /// translated. ospfd takes any, and ospf6d tests the P bit the other way round.
    fn ignores_default(&self, router: Id, lsa: &External, nssa: &IndexedArea) -> bool {
        if lsa.net.prefix_len() > 0 || !self.is_abr(router) {
            return false;
        }
        let own = nssa.position(router).map(|at| &nssa.area.database.nodes[at].summaries);
        let imports_none = own.into_iter().flatten().all(|it| it.to == Target::Prefix(lsa.net));
        match self.daemon {
            OspfDaemon::Ospfd => false,
            OspfDaemon::Ospf6d => lsa.propagates || imports_none,
            OspfDaemon::Bird => !lsa.propagates || imports_none,
        }
    }
}
