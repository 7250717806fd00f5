//! What an agent would protect on this router, worked out without changing anything.

use std::time::Instant;

use anyhow::{Result, ensure};
use sidestep_linux::{Netlink, read_sysctl};
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Adjacency, Change, Gap, LabelSupport, Routing, Settings};

use super::notices::Heard;
use crate::frr::{Isisd, Zebra};
use crate::interfaces::Snapshot;
use crate::{Frr, LinkStateReader};

/// The neighbours on interfaces that the programs can run on.
pub(super) fn adjacencies(neighbours: &[Neighbour], kernel: &Snapshot) -> Vec<Adjacency> {
    let adjacency = |neighbour: &Neighbour| {
        let interface = kernel.named(&neighbour.interface).filter(|it| it.is_ethernet)?;
        Some(Adjacency {
            ifindex: interface.index,
            mtu: interface.mtu,
            neighbour: neighbour.clone(),
        })
    };
    neighbours.iter().filter_map(adjacency).collect()
}

/// It takes every neighbour that advertises labels to switch them.
pub(crate) fn preview(frr: &Frr) -> Result<Routing> {
    let (netlink, now) = (Netlink::open()?, Instant::now());
    let (mut isisd, mut zebra) = (Isisd::connect(&frr.folder)?, Zebra::connect(&frr.folder)?);
    let text = isisd.changed_database()?.unwrap_or_default();
    let levels = isisd.read_database(&text)?;
    let up = adjacencies(&isisd.neighbours()?, &Snapshot::read(&netlink)?);
    ensure!(!up.is_empty(), "no IS-IS adjacency is up on Ethernet: see `show isis neighbor`");

    let (protect, microloop_delay) = (frr.protect, frr.microloop_delay);
    let mut routing = Routing::new(Settings {
        protect,
        microloop_delay,
        max_routes: usize::MAX,
        max_groups: usize::MAX,
    });
    routing.hear_igp(now, up, Some(levels))?;
    (0..=u8::MAX).for_each(|port| routing.set_label_support(port, LabelSupport::Proven));
    routing.set_kernel_has_mpls(read_sysctl("mpls/platform_labels").unwrap_or(0) > 0);
    netlink.dump_fib(|notice| {
        if let Some(Heard::Routing(event)) = Heard::of(notice) {
            routing.hear_kernel(now, event);
        }
    })?;
    routing.set_rejected(zebra.rejected()?);
    while routing.next_due(now) == Some(now) {
        for change in routing.settle(now) {
            if let Change::Resolve(prefix) = change {
                routing.resolve(prefix, zebra.vias(prefix)?);
            }
        }
    }
    Ok(routing)
}

/// One line for each reason why some prefixes have no backup.
pub(crate) fn gaps(routing: &Routing) -> Vec<String> {
    let line = |(reason, Gap { first, count })| match count - 1 {
        0 => format!("{first} has no backup: {reason}"),
        more => format!("{first} has no backup, nor have {more} more: {reason}"),
    };
    routing.gaps().into_iter().map(line).collect()
}
