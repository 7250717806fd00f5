//! Hops a second: Sidestep beside bare XDP programs, xdp-forward, and Linux's own forwarding.

pub(crate) mod circuit;
mod course;
mod hops;
mod labelled;
mod linux;
mod table;
mod xdp_forward;

use std::path::Path;

use anyhow::Result;
use sidestep_lab::Namespace;
use sidestep_linux::sysctl;

use crate::Bench;
use crate::sheet::{Cell, Sheet, cell, median};

const ROUNDS: usize = 31;
const ONE_CORE: &[usize] = &[1];

/// Nanoseconds a hop, for each round.
type Rounds = Vec<f64>;

/// A shared machine's speed drifts, so each round is compared within itself.
fn percent(ours: &Rounds, peer: &Rounds) -> f64 {
    100.0 * median(&peer.iter().zip(ours).map(|(peer, ours)| peer / ours).collect::<Vec<_>>())
}

fn show(rounds: &Rounds) -> Cell {
    let nanoseconds = median(rounds);
    cell!(
        "{million_per_s:.1} M/s, {ns:.0} ns",
        million_per_s = 1000.0 / nanoseconds,
        ns = nanoseconds
    )
}

/// `work` gets an empty folder too.
fn in_namespace<T: Send>(work: impl FnOnce(&Path) -> Result<T> + Send) -> Result<T> {
    Namespace::unnamed()?.run(|| {
        // With no link-local addresses, the kernel soon sends nothing of its own.
        sysctl("ipv6/conf/default/addr_gen_mode", "1")?;
        work(tempfile::tempdir()?.path())
    })
}

pub(crate) fn run_labelled(sheet: &mut Sheet) -> Result<()> {
    sheet.section("Labelled hops on one core, 64-byte frames");
    labelled::run(sheet)
}

pub(crate) fn run_plain(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Plain IP on one core, 64-byte frames");
    let linux = linux::rounds()?;
    for (family, timed) in ["IPv4", "IPv6"].iter().zip(&linux) {
        let slower = |rounds| percent(&timed.alone, rounds) - 100.0;
        let figure =
            |rounds| show(rounds).and(cell!("{percent:.1}% slower", percent = slower(rounds)));
        let (ours, alone) = (&timed.with_ours, show(&timed.alone).of("without"));
        let measure = format!("Linux with our idle tc programs, {family}");
        sheet.target(&measure, figure(ours), alone.clone(), "5%", slower(ours) <= 5.0);
        let measure = format!("Linux with empty tc programs, {family}");
        sheet.figure(&measure, figure(&timed.with_bare_hooks), alone);
    }
    table::run(bench, sheet, linux.map(|timed| median(&timed.alone)))
}
