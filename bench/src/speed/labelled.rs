//! Each labelled hop beside its floor: a bare program that makes the same calls, and no decisions.

use anyhow::{Context, Result};
use sidestep_agent::rig::Rig;
use sidestep_linux::Netlink;

use super::circuit::Circuit;
use super::hops::{self, Floor, Group, Hop};
use super::{ONE_CORE, ROUNDS, Rounds, in_namespace, percent, show};
use crate::sheet::{Cell, Sheet, cell, median};

const TWO_CORES: &[usize] = &[1, 0];

#[derive(Default)]
struct Timed {
    ours: Rounds,
    floor: Rounds,
    bare: Rounds,
}

impl Timed {
    fn cell(&self) -> Cell {
        show(&self.ours).and(cell!(
            "{of_floor:.0}% of its floor, {of_bare:.0}% of a bare redirect",
            of_floor = percent(&self.ours, &self.floor),
            of_bare = percent(&self.ours, &self.bare)
        ))
    }
}

fn on_rig<T: Send>(
    group: Group,
    work: impl FnOnce(&Rig, &mut Circuit, Vec<Hop>) -> Result<T> + Send,
) -> Result<T> {
    in_namespace(|folder| {
        let mut rig = Rig::new(folder, 6)?;
        rig.load(&group.0)?;
        rig.route(hops::LOCAL_HOST, 4, true)?;
        work(&rig, &mut Circuit::new()?, group.1)
    })
}

fn time(group: Group) -> Result<Vec<(Hop, Timed)>> {
    on_rig(group, |rig, circuit, hops| {
        time_hops(circuit, hops, |port, is_live| rig.set_live(port, is_live))
    })
}

/// Beside FRR, with `--accelerate`.
fn time_accelerated() -> Result<Vec<(Hop, Timed)>> {
    in_namespace(|folder| {
        Rig::add_veths(&Netlink::open()?, 6)?;
        let (_rig, hops) = hops::accelerated(folder)?;
        time_hops(&mut Circuit::new()?, hops, |_, _| Ok(()))
    })
}

fn time_hops(
    circuit: &mut Circuit,
    hops: Vec<Hop>,
    set_live: impl Fn(u32, bool) -> Result<()>,
) -> Result<Vec<(Hop, Timed)>> {
    let mut all: Vec<_> = hops.into_iter().map(|hop| (hop, Timed::default())).collect();
    for _ in 0..ROUNDS {
        // With the lap program at both stops, each stop counts as a lap. That gives the cost of
        // the program itself, which the other timings subtract.
        let lap = circuit.time_stand_in("lap")?;
        let bare = circuit.time_stand_in("bare")? - lap;
        let resize = circuit.time_stand_in("bare_resize")? - lap;
        for (hop, timed) in &mut all {
            hop.dead_port.into_iter().try_for_each(|port| set_live(port, false))?;
            let ours = circuit.time(&hop.course, ONE_CORE).context(hop.name)? - lap;
            hop.dead_port.into_iter().try_for_each(|port| set_live(port, true))?;
            let (ours, floor) = match hop.floor {
                Floor::Redirect => (ours, bare),
                Floor::Resize => (ours, resize),
                Floor::Fork => (ours, circuit.time_fork()? - lap),
                // The circuit makes the second copy. It is charged as a bare redirect instead.
                Floor::TwoArrivals => {
                    let copy = circuit.time_stand_in_with_copy("bare_resize")? - lap - resize;
                    (ours - copy + bare, resize + bare)
                }
            };
            timed.ours.push(ours);
            timed.floor.push(floor);
            timed.bare.push(bare);
        }
    }
    Ok(all)
}

/// How many times one core's laps two cores make: for a bare redirect, and for transit.
fn scaling() -> Result<[f64; 2]> {
    on_rig(hops::usual()?, |_, circuit, hops| {
        let (stand_in, mut ratios) = (circuit.stand_in("bare")?, [Vec::new(), Vec::new()]);
        for _ in 0..ROUNDS {
            for (course, ratios) in [stand_in, hops[0].course].iter().zip(&mut ratios) {
                ratios.push(circuit.time(course, ONE_CORE)? / circuit.time(course, TWO_CORES)?);
            }
        }
        Ok(ratios.map(|ratios| median(&ratios)))
    })
}

pub(super) fn run(sheet: &mut Sheet) -> Result<()> {
    let (usual, hitless) = (time(hops::usual()?)?, time(hops::hitless()?)?);
    let (beside_hitless, hitless) = hitless.split_at(3);
    let others = [time_accelerated()?, time(hops::many_prefixes()?)?];
    for (hop, timed) in usual.iter().chain(others.iter().flatten()).chain(hitless) {
        let (floor, least) = (show(&timed.floor).of(hop.floor.name()), hop.floor.least_percent());
        let is_met = percent(&timed.ours, &timed.floor) >= least;
        sheet.target(hop.name, timed.cell(), floor, &format!("{least}% of its floor"), is_met);
    }
    for ((hop, timed), (_, without)) in beside_hitless.iter().zip(&usual) {
        let [share, before] = [timed, without].map(|it| percent(&it.ours, &it.bare));
        let measure = format!("{}, beside hitless policies", hop.name);
        let peer = without.cell().of("without");
        sheet.target(&measure, timed.cell(), peer, "within 5%", share >= 0.95 * before);
    }
    let [bare, ours] = scaling()?;
    let times = |ratio: f64| cell!("{times:.2} times", times = ratio);
    let (peer, is_met) = (times(bare).of("a bare XDP redirect"), ours >= bare.min(1.8));
    sheet.target("Transit on two cores", times(ours), peer, "1.8 times, or the peer's", is_met);
    Ok(())
}
