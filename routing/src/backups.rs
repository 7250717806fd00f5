//! Chooses a group's backups: the planner's, if those are for the paths that the kernel has, and
//! otherwise the kernel's own other next hops.

use std::collections::BTreeSet;

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::standard::{self, Paths, RouterPaths};
use sidestep_planner::topology::Protection;

use crate::groups::{Backup, Destination, Hop, Identity, Via};
use crate::neighbours::{LabelSupport, Neighbours};

/// What the programs' maps hold, of one next hop and of one group.
pub(crate) const MOST_LABELS: usize = 8;
pub(crate) const MOST_PRIMARIES: usize = 16;
pub(crate) const MOST_NEXT_HOPS: usize = 24;

/// Why a route has no backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unprotected {
    OnlyNextHop,
    Excluded,
    Unsupported,
    FirstHopsDiffer,
    OtherLabels,
    NoOtherWay,
    LabelsUnproven,
    NoRoom,
}

impl std::fmt::Display for Unprotected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::OnlyNextHop => "the kernel has no other next hop for it, and no IGP gives one",
            Self::Excluded => "its next hop or its backup is excluded by the configuration file",
            Self::Unsupported => "it has too many next hops or labels, or an encapsulation",
            Self::FirstHopsDiffer => "the kernel's next hops are not those that the database gives",
            Self::OtherLabels => "LDP or a policy has chosen its labels",
            Self::NoOtherWay => "there is no other way that is free of loops",
            Self::LabelsUnproven => "its repair needs a neighbour that returns no labelled probe",
            Self::NoRoom => "the maps are full; raise --max-rules and --max-prefixes",
        })
    }
}

fn numbers(labels: &[Label]) -> Vec<u32> {
    labels.iter().map(|label| label.get()).collect()
}

impl From<&standard::NextHop> for Hop {
    fn from(hop: &standard::NextHop) -> Self {
        let (port, needs_last_label) = (hop.port.index() as u8, hop.needs_last_label);
        Self { port, labels: numbers(&hop.labels), needs_last_label, weight: 1 }
    }
}

/// The IGP's paths to one of the places that a group leads to.
struct Leg<'a> {
    paths: &'a Paths,
    /// Set for a recursive route: its own labels, which go below the IGP's.
    below: Option<&'a [u32]>,
    /// Whether the routers on the way may know nothing of the packet's own destination.
    needs_labels: bool,
}

fn legs<'a>(destination: &'a Destination, plan: &'a RouterPaths) -> Option<Vec<Leg<'a>>> {
    let direct = |paths| Some(vec![Leg { paths, below: None, needs_labels: false }]);
    let recursive = |via: &'a Via| {
        let mut covering = std::iter::successors(Some(IpNet::from(via.address)), IpNet::supernet);
        let (prefix, paths) = covering.find_map(|prefix| plan.prefixes.get_key_value(&prefix))?;
        let needs_labels = plan.prefix_labels.contains_key(prefix) || !via.labels.is_empty();
        Some(Leg { paths, below: Some(&via.labels), needs_labels })
    };
    match destination {
        Destination::Prefix(prefix) => direct(plan.prefixes.get(prefix)?),
        Destination::Label(label) => direct(plan.labels.get(&Label::new(*label).ok()?)?),
        Destination::Recursive(vias) => vias.iter().map(recursive).collect(),
        Destination::Unresolved | Destination::Unknown => None,
    }
}

/// Whether the database still has a way there.
pub(crate) fn is_reachable(destination: &Destination, plan: &RouterPaths) -> bool {
    // An adjacency's label goes with its link, and the routers that use it do not know that yet.
    matches!(destination, Destination::Label(_)) || legs(destination, plan).is_some()
}

pub(crate) fn choose(
    identity: &Identity,
    plan: Option<&RouterPaths>,
    neighbours: &Neighbours,
) -> Result<Vec<Backup>, Unprotected> {
    let is_usable = |port: &u8| !neighbours.is_excluded(*port);
    if !identity.primaries.iter().any(|hop| is_usable(&hop.port)) {
        return Err(Unprotected::Excluded);
    }
    let reason = match planned(identity, plan, neighbours) {
        Ok(backups) => return Ok(backups),
        Err(reason) => reason,
    };
    let ports: BTreeSet<_> = identity.ports().collect();
    if ports.iter().copied().filter(is_usable).count() < 2 {
        return Err(if ports.len() > 1 { Unprotected::Excluded } else { reason });
    }
    let floating = (1..).zip(&identity.floating).flat_map(|(rank, hops)| {
        hops.iter().filter(|hop| is_usable(&hop.port)).map(move |hop| Backup {
            failed: None,
            rank,
            protects: Protection::Link,
            hop: hop.clone(),
            direct_label: None,
        })
    });
    Ok(floating.collect())
}

/// Never empty.
fn planned(
    identity: &Identity,
    plan: Option<&RouterPaths>,
    neighbours: &Neighbours,
) -> Result<Vec<Backup>, Unprotected> {
    let Identity { destination, primaries, .. } = identity;
    let legs = plan.and_then(|plan| legs(destination, plan)).ok_or(match destination {
        Destination::Prefix(_) => Unprotected::FirstHopsDiffer,
        _ => Unprotected::OnlyNextHop,
    })?;
    check_first_hops(primaries, &legs, neighbours)?;

    let (mut backups, mut reason) = (Vec::new(), Unprotected::NoOtherWay);
    for primary in primaries {
        let has_it =
            |leg: &&Leg| leg.paths.primaries.iter().any(|it| Hop::from(it).port == primary.port);
        let Some(leg) = legs.iter().find(has_it) else { continue };
        let planned =
            leg.paths.backups.iter().filter(|it| it.failed.index() == usize::from(primary.port));
        for planned in planned {
            let backup = leg.backup(planned, backups.len() as u8 + 1);
            let Hop { port, labels, needs_last_label, .. } = &backup.hop;
            let is_proven =
                neighbours.get(*port).is_some_and(|it| it.labels == LabelSupport::Proven);
            if neighbours.is_excluded(*port) {
                reason = Unprotected::Excluded;
            } else if !labels.is_empty() && !is_proven {
                reason = Unprotected::LabelsUnproven;
            } else if labels.len() <= MOST_LABELS && !(leg.needs_labels && *needs_last_label) {
                backups.push(backup);
            }
        }
    }
    backups.truncate(MOST_NEXT_HOPS - primaries.len());
    if backups.is_empty() { Err(reason) } else { Ok(backups) }
}

/// The kernel drops a next hop with its carrier, so a planned one that has failed may be missing.
fn check_first_hops(
    primaries: &[Hop],
    legs: &[Leg],
    neighbours: &Neighbours,
) -> Result<(), Unprotected> {
    let planned = || {
        legs.iter().flat_map(|leg| leg.paths.primaries.iter().map(move |it| (leg, Hop::from(it))))
    };
    let ours: BTreeSet<_> = planned().map(|(_, hop)| hop.port).collect();
    let kernels: BTreeSet<_> = primaries.iter().map(|hop| hop.port).collect();
    if !kernels.is_subset(&ours)
        || ours.difference(&kernels).any(|&port| !neighbours.has_failed(port))
    {
        return Err(Unprotected::FirstHopsDiffer);
    }
    let follows_igp = |primary: &Hop| {
        planned().any(|(leg, hop)| {
            hop.port == primary.port
                && leg.below.is_none_or(|below| primary.labels == [&hop.labels, below].concat())
        })
    };
    if primaries.iter().all(follows_igp) { Ok(()) } else { Err(Unprotected::OtherLabels) }
}

impl Leg<'_> {
    fn backup(&self, planned: &standard::Backup, rank: u8) -> Backup {
        let mut hop = Hop::from(&planned.next_hop);
        hop.labels.extend(self.below.unwrap_or_default());
        let has_own_labels = self.below.is_some_and(|below| !below.is_empty());
        Backup {
            failed: Some(planned.failed.index() as u8),
            rank,
            protects: planned.protects,
            hop,
            direct_label: planned.direct_label.map(Label::get).filter(|_| !has_own_labels),
        }
    }
}
