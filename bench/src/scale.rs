//! Large labs, and how fast the controller restores protection.

use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_api::agent::EventKind;
use sidestep_lab::measure::Stream;
use sidestep_lab::{Fault, Part, Temporary};

use crate::Bench;
use crate::networks::{Moment, load, traffic};
use crate::sheet::{Sheet, cell, median, spread, worst};

/// Until OSPF has converged, it has both cores.
const CALM: Duration = Duration::from_secs(3);

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Scale");
    let mut options = bench.options();
    options.reconverge = true;
    let started = Instant::now();
    let lab = Temporary::new("bench", load("grid:8x8")?, &options)?;
    let seconds = started.elapsed().as_secs_f64();
    sheet.target(
        "`lab up grid:8x8`",
        cell!("{seconds:.1} s", seconds = seconds),
        "",
        "5 s",
        seconds <= 5.0,
    );

    if lab.has_igp() {
        lab.wait_for_igp()?;
    }
    std::thread::sleep(CALM);
    let (mut events, mut times) = (lab.events(0..64)?, Vec::new());
    for link in (0..lab.topology().links.len()).step_by(12) {
        let (part, moment) =
            ([Part::link(link, lab.topology().links[link].ends[0].router)], Moment::now());
        lab.fail(&part, Fault::Carrier)?;
        std::thread::sleep(Duration::from_millis(800));
        times.push(worst(&moment.until(&mut events, EventKind::Commit)));
        lab.restore(&part)?;
        std::thread::sleep(2 * CALM);
    }
    sheet.target(
        "From a cut there until every router has the new plan",
        spread(&times),
        "",
        "100 ms",
        median(&times) <= 100.0,
    );
    drop(lab);

    let started = Instant::now();
    let lab = Temporary::new("bench", load("grid:10x20")?, &options)?;
    let seconds = started.elapsed().as_secs_f64();
    let mut corners = traffic(lab.topology(), "h1", "h200")?;
    corners.per_second = 1000;
    let delivery = Stream::open(&lab, &corners)?.run_for(Duration::from_secs(1))?;
    let outcome = cell!(
        "up in {seconds:.0} s; {lost} of {sent} test packets lost, corner to corner",
        seconds = seconds,
        lost = delivery.lost,
        sent = delivery.sent
    );
    sheet.target(
        "200 routers",
        outcome,
        "",
        "15 s, and passes traffic",
        seconds <= 15.0 && delivery.lost < delivery.sent / 100,
    );
    Ok(())
}
