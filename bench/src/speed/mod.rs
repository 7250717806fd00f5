//! Hops a second: Sidestep, a bare XDP redirect, and Linux's own forwarding.

pub(crate) mod circuit;
mod hops;
mod linux;

use anyhow::{Context, Result};
use sidestep_agent::rig::Rig;
use sidestep_lab::Namespace;
use sidestep_linux::{Netlink, sysctl};

use self::circuit::Circuit;
use self::hops::{Group, Hop};
use crate::sheet::{Cell, Sheet, cell, median};

const ROUNDS: usize = 31;
const ONE_CORE: &[usize] = &[1];
const TWO_CORES: &[usize] = &[1, 0];

/// Nanoseconds a hop, for each round.
type Rounds = Vec<f64>;

struct Timed {
    bare: Rounds,
    /// What the kernel takes to copy a frame, and to send and drop the copy.
    copy: Rounds,
    hops: Vec<(Hop, Rounds)>,
}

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

fn with_share(rounds: &Rounds, share: f64) -> Cell {
    show(rounds).and(cell!("{percent:.0}%", percent = share))
}

fn on_rig<T: Send>(
    group: Group,
    work: impl FnOnce(&Rig, &mut Circuit, Vec<Hop>) -> Result<T> + Send,
) -> Result<T> {
    Namespace::unnamed()?.run(|| {
        // With no link-local addresses, the kernel soon sends nothing of its own.
        sysctl("ipv6/conf/default/addr_gen_mode", "1")?;
        let folder = tempfile::tempdir()?;
        let mut rig = Rig::new(folder.path(), 6)?;
        rig.load(&group.0)?;
        rig.route(hops::NEAR, 4, true)?;
        work(&rig, &mut Circuit::new()?, group.1)
    })
}

fn time(group: Group) -> Result<Timed> {
    on_rig(group, |rig, circuit, hops| {
        time_hops(circuit, hops, |port, is_live| rig.set_live(port, is_live))
    })
}

/// Beside FRR, with `--accelerate`.
fn time_accelerated() -> Result<Timed> {
    Namespace::unnamed()?.run(|| {
        sysctl("ipv6/conf/default/addr_gen_mode", "1")?;
        Rig::add_veths(&Netlink::open()?, 6)?;
        let folder = tempfile::tempdir()?;
        let (_rig, hops) = hops::accelerated(folder.path())?;
        time_hops(&mut Circuit::new()?, hops, |_, _| Ok(()))
    })
}

fn time_hops(
    circuit: &mut Circuit,
    hops: Vec<Hop>,
    set_live: impl Fn(u32, bool) -> Result<()>,
) -> Result<Timed> {
    let mut timed = Timed {
        bare: Vec::new(),
        copy: Vec::new(),
        hops: hops.into_iter().map(|hop| (hop, Vec::new())).collect(),
    };
    for _ in 0..ROUNDS {
        // With the lap program at both stops, each is counted, which gives the cost of one.
        circuit.stand_in("lap", 5, 6)?;
        let lap = circuit.time(&Hop::stand_in()?, ONE_CORE)?;
        circuit.stand_in("bare", 5, 6)?;
        let whole_lap = circuit.time(&Hop::stand_in()?, ONE_CORE)?;
        timed.bare.push(whole_lap - lap);
        if timed.hops.iter().any(|(hop, _)| hop.target.is_none()) {
            timed.copy.push(circuit.time(&Hop::stand_in_with_copy()?, ONE_CORE)? - whole_lap);
        }
        for (hop, rounds) in &mut timed.hops {
            hop.dead_port.into_iter().try_for_each(|port| set_live(port, false))?;
            rounds.push(circuit.time(&hop.course, ONE_CORE).context(hop.name)? - lap);
            hop.dead_port.into_iter().try_for_each(|port| set_live(port, true))?;
        }
    }
    Ok(timed)
}

/// How many times one core's laps two cores make: for a bare redirect, and for transit.
fn scaling() -> Result<[f64; 2]> {
    on_rig(hops::usual()?, |_, circuit, hops| {
        circuit.stand_in("bare", 5, 6)?;
        let mut ratios = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (course, ratios) in [Hop::stand_in()?, hops[0].course].iter().zip(&mut ratios) {
                ratios.push(circuit.time(course, ONE_CORE)? / circuit.time(course, TWO_CORES)?);
            }
        }
        Ok(ratios.map(|ratios| median(&ratios)))
    })
}

fn report_hitless(sheet: &mut Sheet, usual: &Timed) -> Result<()> {
    let Timed { bare, copy, mut hops } = time(hops::hitless()?)?;
    // The egress's second copy is made by the circuit. It is charged a bare redirect instead.
    hops[4]
        .1
        .iter_mut()
        .zip(bare.iter().zip(&copy))
        .for_each(|(ours, (bare, copy))| *ours += bare - copy);
    let floor = bare.iter().zip(&copy).map(|(bare, copy)| bare + copy).collect();
    sheet.figure(
        "The least that sending twice can cost",
        Cell::default(),
        show(&floor).of("a bare XDP broadcast"),
    );
    for ((hop, rounds), (plain, plain_rounds)) in hops[3..].iter().zip(&hops[1..]) {
        let share = percent(rounds, plain_rounds);
        sheet.target(
            hop.name,
            with_share(rounds, share),
            show(plain_rounds).of(plain.name),
            "50%",
            share >= 50.0,
        );
    }
    for ((hop, rounds), (_, without)) in hops.iter().zip(&usual.hops).take(3) {
        let (share, before) = (percent(rounds, &bare), percent(without, &usual.bare));
        let (measure, peer) =
            (format!("{}, beside hitless policies", hop.name), with_share(without, before));
        sheet.target(
            &measure,
            with_share(rounds, share),
            peer.of("without"),
            "within 5%",
            share >= 0.95 * before,
        );
    }
    Ok(())
}

pub(crate) fn run(sheet: &mut Sheet) -> Result<()> {
    sheet.section("Forwarding on one core, 64-byte frames");
    let groups = [time(hops::usual()?)?, time_accelerated()?, time(hops::many_prefixes()?)?];
    for Timed { bare, hops, .. } in &groups {
        for (hop, rounds) in hops {
            let (share, least) = (percent(rounds, bare), hop.target.unwrap_or_default());
            let peer = show(bare).of("a bare XDP redirect");
            sheet.target(
                hop.name,
                with_share(rounds, share),
                peer,
                &format!("{least}%"),
                share >= least,
            );
        }
    }
    report_hitless(sheet, &groups[0])?;

    let [bare, ours] = scaling()?;
    let times = |ratio: f64| cell!("{times:.2} times", times = ratio);
    let (target, is_met) = ("1.8 times, or the peer's", ours >= bare.min(1.8));
    sheet.target(
        "Transit on two cores",
        times(ours),
        times(bare).of("a bare XDP redirect"),
        target,
        is_met,
    );
    let linux = linux::rounds()?;
    let ratio = median(&linux) / median(&groups[0].hops[0].1);
    sheet.target(
        "Transit",
        times(ratio),
        show(&linux).of("Linux IP forwarding"),
        "5 times",
        ratio >= 5.0,
    );
    Ok(())
}
