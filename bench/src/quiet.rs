//! What an agent does when nothing fails.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sidestep_lab::{Daemon, is_interrupted};
use sidestep_planner::topology::Probes;

use crate::Bench;
use crate::networks::{SIX, load, parse};
use crate::sheet::{Sheet, cell};
use crate::usage::{megabytes, percent_of_core, rest};

pub(crate) fn idle(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut star = load("leaf-spine:1x4")?;
    star.settings.probes = Some(Probes::default());
    let centre = star.router_named("leaf1").context("no leaf1")?;
    let lab = bench.lab(star)?;
    let pid = lab.pid(Daemon::Agent(centre)).context("the agent has ended")?;
    let share = percent_of_core(pid, rest)?;
    let megabytes = megabytes(&format!("/proc/{pid}/status"), &["VmRSS"])?;

    sheet.section("An idle agent with four ports");
    sheet.figure("CPU", cell!("{percent:.1}% of a core", percent = share), "");
    sheet.target(
        "Resident memory",
        cell!("{megabytes:.1} MB", megabytes = megabytes),
        "",
        "15 MB",
        megabytes < 15.0,
    );
    Ok(())
}

pub(crate) fn false_alarms(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut six = parse(SIX)?;
    six.settings.probes = Some(Probes::default());
    let (lab, is_over) = (bench.lab(six)?, AtomicBool::new(false));
    let started = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(2, usize::from) {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        while started.elapsed().as_secs() < 60 * bench.minutes && !is_interrupted() {
            std::thread::sleep(Duration::from_millis(200));
        }
        is_over.store(true, Ordering::Relaxed);
    });
    let statuses = (0..6).map(|router| lab.status(router)).collect::<Result<Vec<_>>>()?;
    let alarms: u64 =
        statuses.iter().flat_map(|status| &status.ports).map(|port| port.alarms).sum();
    let counters = statuses.iter().flat_map(|status| &status.counters);
    let probes: u64 = counters
        .filter(|counter| counter.name == "probe_returned")
        .map(|counter| counter.packets)
        .sum();

    sheet.section("False alarms");
    let measure =
        format!("{} minutes at 1 ms x 3, every core busy", started.elapsed().as_secs() / 60);
    sheet.target(
        &measure,
        cell!(
            "{alarms} in {million_probes:.1} million probes",
            alarms = alarms,
            million_probes = probes as f64 / 1e6
        ),
        "",
        "none",
        alarms == 0,
    );
    Ok(())
}
