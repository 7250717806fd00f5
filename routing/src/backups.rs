//! Chooses a group's backups: the planner's, if those are for the paths that the kernel has; BGP's
//! other path; and the kernel's own other next hops.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::standard::{self, Paths, RouterPaths};
use sidestep_planner::topology::Protection;

use crate::Unprotected;
use crate::group::{Backup, Hop, Source};
use crate::identity::{Destination, Identity, OtherPath, Through, Via};
use crate::kernel::covering_prefixes;
use crate::neighbours::{LabelSupport, Neighbours};

/// The programs' maps hold this many labels for a next hop, and this many next hops for a group.
pub(crate) const MOST_LABELS: usize = 8;
pub(crate) const MOST_PRIMARIES: usize = 16;
pub(crate) const MOST_NEXT_HOPS: usize = 24;

/// The IGP's paths to one of the places that a group leads to.
struct Leg<'a> {
    paths: &'a Paths,
    /// Set for a recursive route: its own labels, which go below the IGP's.
    below: Option<&'a [u32]>,
    /// Whether the routers on the way may know nothing of the packet's own destination.
    needs_labels: bool,
}

/// The IGP's longest prefix that has an address, and the paths there.
fn paths_to(address: IpAddr, plan: &RouterPaths) -> Option<(IpNet, &Paths)> {
    covering_prefixes(address).find_map(|prefix| Some((prefix, &**plan.prefixes.get(&prefix)?)))
}

/// The legs toward a destination, but for those to the `lost` next hops of a recursive route.
fn legs<'a>(
    destination: &'a Destination,
    plan: &'a RouterPaths,
    lost: &[IpAddr],
) -> Option<Vec<Leg<'a>>> {
    let direct = |paths| Some(vec![Leg { paths, below: None, needs_labels: false }]);
    let recursive = |via: &'a Via| {
        let (prefix, paths) = paths_to(via.address, plan)?;
        let needs_labels = plan.prefix_labels.contains_key(&prefix) || !via.labels.is_empty();
        Some(Leg { paths, below: Some(&via.labels), needs_labels })
    };
    match destination {
        Destination::Prefix(prefix) => direct(plan.prefixes.get(prefix)?),
        Destination::Label(label) => direct(plan.labels.get(&Label::new(*label).ok()?)?),
        Destination::Recursive(vias) => {
            vias.iter().filter(|via| !lost.contains(&via.address)).map(recursive).collect()
        }
        Destination::Unresolved | Destination::Unknown => None,
    }
}

/// Whether the database still has a path to the destination.
pub(crate) fn is_reachable(destination: &Destination, plan: &RouterPaths) -> bool {
    // An adjacency's label goes with its link, and the routers that use it do not know that yet.
    matches!(destination, Destination::Label(_)) || legs(destination, plan, &[]).is_some()
}

pub(crate) struct Chooser<'a> {
    pub identity: &'a Identity,
    pub plan: Option<&'a RouterPaths>,
    pub neighbours: &'a Neighbours,
    /// The next hops of a recursive route that the IGP has lost.
    pub lost: &'a [IpAddr],
}

/// A backup for any primary.
fn for_any(source: Source, rank: u8, hop: Hop) -> Backup {
    let protects = Protection::Link;
    Backup { source, failed: None, leg: None, rank, protects, hop, direct_label: None }
}

impl Chooser<'_> {
    /// Returns [`crate::Group::legs`] and [`crate::Group::backups`].
    pub(crate) fn choose(&self) -> (Vec<Option<u8>>, Result<Vec<Backup>, Unprotected>) {
        let Identity { destination, primaries, .. } = self.identity;
        let legs = self.plan.and_then(|plan| legs(destination, plan, self.lost));
        let leg_of = |primary| Some(legs.as_ref()?.iter().position(|leg| leg.has(primary))? as u8);
        let mut leg_numbers: Vec<_> = primaries.iter().map(leg_of).collect();
        let remaining = primaries.iter().zip(&leg_numbers);
        let remaining = remaining.filter(|(_, leg)| self.lost.is_empty() || leg.is_some());
        let remaining: Vec<_> = remaining.map(|(primary, _)| primary).collect();
        let planned = match (&legs, destination) {
            (Some(legs), _) => self.planned(&remaining, legs),
            (None, Destination::Prefix(_)) => Err(Unprotected::FirstHopsDiffer),
            (None, _) => {
                Err(self.identity.other_path.clone().err().unwrap_or(Unprotected::OnlyNextHop))
            }
        };
        if self.lost.is_empty() && leg_numbers.contains(&None) {
            leg_numbers.fill(Some(0));
        }
        let backups = self.in_order(planned, &leg_numbers);
        (leg_numbers, backups)
    }

    /// Joins the backups of all sources into one list, whose ranks run on from source to source.
    fn in_order(
        &self,
        planned: Result<Vec<Backup>, Unprotected>,
        legs: &[Option<u8>],
    ) -> Result<Vec<Backup>, Unprotected> {
        let Identity { primaries, floating, other_path, .. } = self.identity;
        let is_usable = |hop: &&Hop| !self.neighbours.is_excluded(hop.port);
        if !primaries.iter().any(|hop| is_usable(&hop)) {
            return Err(Unprotected::Excluded);
        }
        let of_bgp = other_path.as_ref().map_or(Vec::new(), |other| self.by_other_path(other));
        let ports: BTreeSet<_> = self.identity.kernels_ports().collect();
        let usable = ports.iter().filter(|&&port| !self.neighbours.is_excluded(port)).count();
        let has_leg_left = !self.lost.is_empty() && legs.iter().any(Option::is_some);
        let has_other_backup = !of_bgp.is_empty() || usable >= 2 || has_leg_left;
        if let Err(reason) = &planned
            && !has_other_backup
        {
            return Err(if ports.len() > 1 { Unprotected::Excluded } else { *reason });
        }

        // Flows change their BGP next hop only if the IGP cannot reach it, so multipath keeps its split.
        let is_split = legs.iter().any(|leg| *leg != legs[0]);
        let other_legs = primaries.iter().zip(legs).filter(|(_, leg)| is_split && leg.is_some());
        let other_legs = other_legs.map(|(hop, _)| hop).filter(is_usable);
        let other_legs = other_legs.map(|hop| for_any(Source::Kernel, 1, hop.clone())).collect();
        let floating = (1..).zip(floating).filter(|_| planned.is_err()).flat_map(|(rank, hops)| {
            hops.iter().filter(is_usable).map(move |hop| for_any(Source::Kernel, rank, hop.clone()))
        });
        let floating = floating.collect();
        let planned = planned.unwrap_or_default();
        let is_bgp_first = !is_split && other_path.as_ref().is_ok_and(|other| other.comes_first);
        let lists = if is_bgp_first {
            [of_bgp, planned, other_legs, floating]
        } else {
            [planned, other_legs, of_bgp, floating]
        };
        let mut backups = Vec::<Backup>::new();
        for list in lists {
            let last_rank = backups.last().map_or(0, |it| it.rank);
            backups.extend(list.into_iter().map(|it| Backup { rank: last_rank + it.rank, ..it }));
            backups.truncate(MOST_NEXT_HOPS - primaries.len());
        }
        Ok(backups)
    }

    fn by_other_path(&self, other: &OtherPath) -> Vec<Backup> {
        let source = if other.is_external { Source::ExternalPeer } else { Source::OtherExit };
        let plain = |port| Hop { port, labels: Vec::new(), needs_last_label: true, weight: 1 };
        let paths = self.plan.and_then(|plan| paths_to(other.next_hop, plan)).map(|it| it.1);
        let primaries = paths.iter().flat_map(|paths| &paths.primaries).map(Hop::from);
        let mut backups: Vec<_> = match &other.through {
            Through::Gateway(hop) => {
                let port = self.neighbours.port_of(hop, None);
                Vec::from_iter(port.map(|port| for_any(source, 1, plain(port))))
            }
            Through::Neighbour => {
                primaries.map(|hop| for_any(source, 1, plain(hop.port))).collect()
            }
            Through::Labels { mark } => {
                let is_ours = |port| self.identity.primaries.iter().any(|it| it.port == port);
                let repairs = paths.iter().flat_map(|paths| &paths.backups);
                let repairs = repairs.filter(|it| is_ours(it.failed.index() as u8));
                let repairs = repairs.map(|it| (2, Hop::from(&it.next_hop)));
                let hops = primaries.map(|hop| (1, hop)).chain(repairs);
                let marked = |(rank, mut hop): (u8, Hop)| {
                    hop.labels.push(*mark);
                    for_any(source, rank, Hop { needs_last_label: true, ..hop })
                };
                hops.filter(|(_, hop)| !hop.needs_last_label).map(marked).collect()
            }
        };
        backups.retain(|backup| self.check(&backup.hop).is_ok());
        backups.iter_mut().for_each(|backup| backup.protects = Protection::Node);
        backups
    }

    fn check(&self, Hop { port, labels, .. }: &Hop) -> Result<(), Unprotected> {
        let is_proven =
            self.neighbours.get(*port).is_some_and(|it| it.labels == LabelSupport::Proven);
        if self.neighbours.is_excluded(*port) {
            Err(Unprotected::Excluded)
        } else if !labels.is_empty() && !is_proven {
            Err(Unprotected::LabelsUnproven)
        } else if labels.len() > MOST_LABELS {
            Err(Unprotected::NoOtherWay)
        } else {
            Ok(())
        }
    }

    /// The planner's backups for these primaries. With none to give, it fails with the reason.
    fn planned(&self, primaries: &[&Hop], legs: &[Leg]) -> Result<Vec<Backup>, Unprotected> {
        self.check_first_hops(primaries, legs)?;
        let (mut backups, mut reason) = (Vec::new(), Unprotected::NoOtherWay);
        for primary in primaries {
            let Some((number, leg)) = (0..).zip(legs).find(|(_, leg)| leg.has(primary)) else {
                continue;
            };
            let planned = leg
                .paths
                .backups
                .iter()
                .filter(|it| it.failed.index() == usize::from(primary.port));
            for planned in planned {
                let backup = leg.backup(planned, number, backups.len() as u8 + 1);
                match self.check(&backup.hop) {
                    Err(why) => reason = why,
                    Ok(()) if leg.needs_labels && backup.hop.needs_last_label => {}
                    Ok(()) => backups.push(backup),
                }
            }
        }
        backups.truncate(MOST_NEXT_HOPS);
        if backups.is_empty() { Err(reason) } else { Ok(backups) }
    }

    /// The kernel drops a next hop with its carrier, so a planned one that has failed may be missing.
    fn check_first_hops(&self, primaries: &[&Hop], legs: &[Leg]) -> Result<(), Unprotected> {
        let planned = legs.iter().flat_map(|leg| &leg.paths.primaries);
        let ours: BTreeSet<_> = planned.map(|hop| hop.port.index() as u8).collect();
        let kernels: BTreeSet<_> = primaries.iter().map(|hop| hop.port).collect();
        if !kernels.is_subset(&ours)
            || ours.difference(&kernels).any(|&port| !self.neighbours.has_failed(port))
        {
            return Err(Unprotected::FirstHopsDiffer);
        }
        let follows_igp = |primary: &&Hop| legs.iter().any(|leg| leg.has(primary));
        if primaries.iter().all(follows_igp) { Ok(()) } else { Err(Unprotected::OtherLabels) }
    }
}

impl Leg<'_> {
    fn has(&self, primary: &Hop) -> bool {
        self.paths.primaries.iter().map(Hop::from).any(|hop| {
            hop.port == primary.port
                && self.below.is_none_or(|below| primary.labels == [&hop.labels, below].concat())
        })
    }

    fn backup(&self, planned: &standard::Backup, leg: u8, rank: u8) -> Backup {
        let mut hop = Hop::from(&planned.next_hop);
        hop.labels.extend(self.below.unwrap_or_default());
        let has_own_labels = self.below.is_some_and(|below| !below.is_empty());
        Backup {
            source: Source::Igp,
            failed: Some(planned.failed.index() as u8),
            leg: Some(leg),
            rank,
            protects: planned.protects,
            hop,
            direct_label: planned.direct_label.map(Label::get).filter(|_| !has_own_labels),
        }
    }
}
