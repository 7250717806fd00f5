//! Puts a next-hop group in the layout that the programs read.

use sidestep_dataplane_ebpf::protect::{self as layout, MAX_OTHER_EXITS, NO_LABEL, source};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_routing::{Backup, Group, Hop, Source};

fn lower_hop(hop: &Hop) -> layout::NextHop {
    layout::NextHop {
        port: hop.port,
        depth: hop.labels.len() as u8,
        needs_last_label: hop.needs_last_label.into(),
        labels: std::array::from_fn(|index| hop.labels.get(index).copied().unwrap_or(0)),
        failed_port: hop.port,
        source: source::KERNEL,
        rank: 0,
        weight: hop.weight,
        stands_in_for: u32::MAX,
        direct_label: NO_LABEL,
    }
}

/// A mask with a bit for each position in the group. Only the bits of the primaries whose port and
/// leg do not match are clear.
fn positions(group: &Group, matches: impl Fn(u8, Option<u8>) -> bool) -> u32 {
    let primaries = group.primaries.iter().zip(&group.legs).enumerate();
    let others = primaries.filter(|(_, (hop, leg))| !matches(hop.port, **leg));
    others.fold(u32::MAX, |bits, (position, _)| bits & !(1 << position))
}

fn lower_backup(group: &Group, backup: &Backup) -> layout::NextHop {
    let is_for = |port, leg| {
        backup.failed.is_none_or(|it| it == port) && backup.leg.is_none_or(|it| Some(it) == leg)
    };
    layout::NextHop {
        failed_port: backup.failed.unwrap_or(group.primaries[0].port),
        source: match backup.source {
            Source::Kernel => source::KERNEL,
            Source::Igp => source::IGP,
            Source::ExternalPeer => source::EXTERNAL_PEER,
            Source::OtherExit => source::OTHER_EXIT,
        },
        rank: backup.rank,
        stands_in_for: positions(group, is_for),
        direct_label: backup.direct_label.unwrap_or(NO_LABEL),
        ..lower_hop(&backup.hop)
    }
}

pub(super) fn lower_group(group: &Group) -> layout::Group {
    let primaries = group.primaries.iter().zip(&group.legs).map(|(hop, &leg)| layout::NextHop {
        weight: if leg.is_some() { hop.weight } else { 0 },
        stands_in_for: positions(group, |_, other| other == leg),
        ..lower_hop(hop)
    });
    let backups = group.backups.iter().flatten().map(|backup| lower_backup(group, backup));
    let heeds_adjacency = group.follows_igp || group.follows_bgp;
    let mut lowered = layout::Group {
        primaries: group.primaries.len() as u8,
        is_protected: group.backups.is_ok().into(),
        is_carried: group.is_carried.into(),
        follows_igp: group.follows_igp.into(),
        may_accelerate: group.may_accelerate.into(),
        ignored_liveness: if heeds_adjacency { 0 } else { liveness::NO_ADJACENCY as u16 },
        other_exit_count: group.other_exits.len().min(MAX_OTHER_EXITS) as u8,
        other_exits: std::array::from_fn(|at| group.other_exits.get(at).copied().unwrap_or(0)),
        ..layout::Group::default()
    };
    for (to, hop) in lowered.hops.iter_mut().zip(primaries.chain(backups)) {
        *to = hop;
        lowered.count += 1;
    }
    lowered
}
