//! A full table from each of two upstreams: with an agent, with few routes, and with FRR alone.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sidestep_lab::internet::{Edge, LONG_PATH, SHORT_PATH};
use sidestep_lab::{Fault, Frr};

use crate::Bench;
use crate::sheet::{Cell, Sheet, cell, median, worst};
use crate::usage::{megabytes, percent_of_core, rest};

/// The numbers of IPv4 and of IPv6 prefixes.
pub(crate) const FULL: [usize; 2] = [1_000_000, 200_000];
const SMALL: [usize; 2] = [800, 200];
const FAULTS: [(&str, Fault, f64); 2] =
    [("Silent failure", Fault::Silent, 5.0), ("Lost carrier", Fault::Carrier, 1.0)];
/// With the first prefix and the last, that makes eight addresses.
const RANDOM_ADDRESSES: usize = 2;
const INTERVAL: Duration = Duration::from_micros(200);
/// Where an outage takes seconds, fewer packets leave FRR more of the machine.
const PEERS_INTERVAL: Duration = Duration::from_millis(5);
const BFD_MS: u32 = 50;
const UPDATES_A_SECOND: usize = 5000;

/// The worst prefix's outage in each cut, and the packets lost as the upstream returned.
#[derive(Default)]
struct Cuts {
    milliseconds: Vec<f64>,
    lost_on_return: usize,
}

impl Cuts {
    fn make(edge: &Edge, fault: Fault, count: usize, has_agent: bool) -> Result<Self> {
        let (addresses, mut cuts) = (edge.addresses(RANDOM_ADDRESSES), Self::default());
        let interval = if has_agent { INTERVAL } else { PEERS_INTERVAL };
        for _ in 0..count {
            let quiet = edge.sweep(&addresses, interval, || Ok(()))?;
            ensure!(quiet.iter().all(|it| it.exit == Some(0)), "before the cut: {quiet:?}");
            let fates = edge.sweep(&addresses, interval, || {
                std::thread::sleep(Duration::from_millis(100));
                edge.cut(fault).and_then(|()| edge.wait_for_convergence(1))
            })?;
            let worst = fates.iter().map(|fate| fate.outage.context("a prefix never recovered"));
            let worst = worst.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or_default();
            cuts.milliseconds.push(1000.0 * worst.as_secs_f64());
            let lost: Vec<_> = fates.iter().map(|fate| fate.lost).collect();
            let (routes, pause) = (edge.table.len(), fates[0].longest_pause);
            eprintln!("{routes} routes, {fault:?}: {worst:?}, lost {lost:?}, paused {pause:?}");
            let fates = edge.sweep(&addresses, 5 * interval, || {
                edge.restore(fault).and_then(|()| edge.wait_for_convergence(0))?;
                if has_agent { edge.wait_for_protection() } else { Ok(()) }
            })?;
            cuts.lost_on_return += fates.iter().map(|fate| fate.lost).sum::<usize>();
        }
        Ok(cuts)
    }

    fn median(&self) -> f64 {
        median(&self.milliseconds)
    }

    fn cell(&self) -> Cell {
        cell!(
            "{median_ms:.2} ms, at worst {worst_ms:.2} ms",
            median_ms = self.median(),
            worst_ms = worst(&self.milliseconds)
        )
    }
}

fn kernels_megabytes() -> Result<f64> {
    megabytes("/proc/meminfo", &["SUnreclaim", "VmallocUsed", "Percpu"])
}

/// In megabytes.
struct Memory {
    own_at_rest: f64,
    own_at_peak: f64,
    kernel: f64,
}

impl Memory {
    fn cell(&self) -> Cell {
        cell!(
            "{own_mb:.0} MB, at its peak {peak_mb:.0}; {kernel_mb:.0} MB in the kernel",
            own_mb = self.own_at_rest,
            peak_mb = self.own_at_peak,
            kernel_mb = self.kernel
        )
    }
}

/// What is measured of an agent with a table of one size.
struct Figures {
    /// The seconds from the agent's start until the feed was in.
    fed_seconds: f64,
    /// The seconds from the agent's start until every route was protected.
    protected_seconds: f64,
    memory: Memory,
    /// The percentage of a core that the agent takes at rest.
    at_rest: f64,
    /// The longest that `show route` has taken, with the start of its process.
    route_shown: Duration,
    /// The percentage of a core that the agent takes under a stream of updates.
    under_updates: f64,
    /// The longest that the agent has taken to follow a withdrawal among those updates.
    withdrawal_ms: f64,
    cuts: Vec<Cuts>,
}

fn measure(bench: &Bench, frr: &Frr, size: [usize; 2], cuts: usize) -> Result<Figures> {
    let folder = tempfile::tempdir()?;
    let mut edge = Edge::build(frr, folder.path(), size, None)?;
    let (kernel_before, started) = (kernels_megabytes()?, Instant::now());
    let pid = edge.start_agent(&bench.sidestep, &["--probe-interval", "1ms"])?.cast_signed();
    while edge.status()?.bmp.is_none_or(|bmp| bmp.updates < 2 * edge.table.len() as u64) {
        ensure!(started.elapsed().as_secs() < 600, "the feed never came in");
        std::thread::sleep(Duration::from_millis(50));
    }
    let fed_seconds = started.elapsed().as_secs_f64();
    edge.wait_for_protection()?;
    let protected_seconds = started.elapsed().as_secs_f64();
    edge.wait_for_convergence(0)?;
    let at_rest = [(); 3].map(|()| percent_of_core(pid, rest));
    let at_rest = median(&at_rest.into_iter().collect::<Result<Vec<_>>>()?);
    let status = format!("/proc/{pid}/status");
    let own_at_rest = megabytes(&status, &["VmRSS"])?;
    let kernel = kernels_megabytes()? - kernel_before;
    let mut route_shown = Duration::ZERO;
    for address in edge.addresses(RANDOM_ADDRESSES) {
        let asked = Instant::now();
        edge.shell(&format!("'{}' show route {address}", bench.sidestep.display()))?;
        route_shown = route_shown.max(asked.elapsed());
    }
    let mut longest = Duration::ZERO;
    let share = percent_of_core(pid, || follow_updates(&edge).map(|it| longest = it))?;
    edge.wait_for_convergence(0).and_then(|()| edge.wait_for_protection())?;
    let cuts = FAULTS.iter().map(|&(_, fault, _)| Cuts::make(&edge, fault, cuts, true));
    let cuts = cuts.collect::<Result<_>>()?;
    let memory = Memory { own_at_rest, own_at_peak: megabytes(&status, &["VmHWM"])?, kernel };
    Ok(Figures {
        fed_seconds,
        protected_seconds,
        memory,
        at_rest,
        route_shown,
        under_updates: share,
        withdrawal_ms: 1000.0 * longest.as_secs_f64(),
        cuts,
    })
}

/// For 10 s, each update moves a prefix to the other upstream. Returns the longest time from the
/// withdrawal of a backup meanwhile until the agent has dropped it, bgpd's own delay included.
fn follow_updates(edge: &Edge) -> Result<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let marker = edge.table[0];
    let moving = edge.table[1..].chunks(80).flat_map(|it| it.iter().take(32));
    let moving: Vec<_> = moving.take(5 * UPDATES_A_SECOND).collect();
    let moves =
        [LONG_PATH, SHORT_PATH].map(|length| moving.iter().map(move |&&it| (it, Some(length))));
    let moves: Vec<_> = moves.into_iter().flatten().collect();
    let moves = moves.repeat((10 * UPDATES_A_SECOND).div_ceil(moves.len()));
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let started = Instant::now();
            for (tick, batch) in (0..).zip(moves.chunks(UPDATES_A_SECOND / 100)) {
                std::thread::sleep((tick * TICK).saturating_sub(started.elapsed()));
                edge.speakers[0].announce(batch.into());
            }
        });
        let mut longest = Duration::ZERO;
        while !mover.is_finished() {
            for (length, count) in
                [(None, edge.table.len() - 1), (Some(SHORT_PATH + 1), edge.table.len())]
            {
                std::thread::sleep(25 * TICK);
                let sent = Instant::now();
                edge.speakers[1].announce(vec![(marker, length)]);
                while edge.protected_count()? != count {
                    ensure!(sent.elapsed().as_secs() < 30, "an update was never followed");
                    std::thread::sleep(TICK / 5);
                }
                longest = longest.max(sent.elapsed());
            }
        }
        Ok(longest)
    })
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("BGP, with a full table from each of two upstreams");
    let frr = Frr::at(bench.newer_frr.clone().context("this part needs FRR 10.3")?);
    let (small, full) = (measure(bench, &frr, SMALL, 7)?, measure(bench, &frr, FULL, 3)?);
    let few = "1,000 routes";
    let (fed, protected) = (full.fed_seconds, full.protected_seconds);
    let figure = cell!(
        "{seconds:.1} s; the feed was in after {feed_seconds:.1} s",
        seconds = protected,
        feed_seconds = fed
    );
    sheet.target(
        "From the agent's start to full protection",
        figure,
        "",
        "20 s after the feed",
        protected - fed <= 20.0,
    );
    sheet.target(
        "Memory",
        full.memory.cell(),
        small.memory.cell().of(few),
        "300 MB",
        full.memory.kernel + full.memory.own_at_peak <= 300.0,
    );
    let share = |percent: f64| cell!("{percent:.1}% of a core", percent = percent);
    sheet.target(
        "At rest",
        share(full.at_rest),
        share(small.at_rest).of(few),
        "no more, within a tenth",
        full.at_rest <= 1.1 * small.at_rest,
    );
    let time = |it: &Figures| cell!("{ms:.0} ms", ms = 1000.0 * it.route_shown.as_secs_f64());
    let is_quick = full.route_shown <= Duration::from_millis(100);
    sheet.target("`show route`, at worst", time(&full), time(&small).of(few), "100 ms", is_quick);
    let (percent, delay) = (full.under_updates, full.withdrawal_ms);
    let figure = share(percent).and(cell!("followed within {delay_ms:.0} ms", delay_ms = delay));
    sheet.target(
        "5,000 updates a second",
        figure,
        "",
        "30%, and 100 ms",
        percent <= 30.0 && delay <= 100.0,
    );

    let folder = tempfile::tempdir()?;
    let alone = Edge::build(&frr, folder.path(), FULL, Some(BFD_MS))?;
    for ((name, fault, most), (full, small)) in
        FAULTS.into_iter().zip(full.cuts.iter().zip(&small.cuts))
    {
        let is_met = full.median() <= most.min(1.5 * small.median());
        sheet.target(
            name,
            full.cell(),
            small.cell().of(few),
            &format!("{most} ms, and within 1.5 times"),
            is_met,
        );
        let peer = Cuts::make(&alone, fault, 1, false)?;
        // An outage shorter than the time between two packets may not show.
        let ours = full.median().max(1000.0 * INTERVAL.as_secs_f64());
        let ratio = cell!("{ratio:.0} times shorter", ratio = peer.median() / ours);
        let figure = cell!("{seconds:.1} s", seconds = peer.median() / 1000.0).of("FRR alone");
        sheet.target(
            "Its worst prefix, against FRR alone",
            ratio,
            figure,
            "1,000 times",
            peer.median() >= 1000.0 * ours,
        );
        let lost = |cuts: &Cuts| cell!("{lost} packets lost", lost = cuts.lost_on_return);
        sheet.target(
            "The upstream returns",
            lost(full),
            lost(&peer).of("FRR alone"),
            "none",
            full.lost_on_return == 0,
        );
    }
    Ok(())
}
