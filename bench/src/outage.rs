//! How long traffic stops when a link fails.

use std::time::Duration;

use anyhow::Result;
use sidestep_lab::measure::{Stream, Traffic};
use sidestep_lab::{Fault, Lab, find_program};
use sidestep_planner::topology::{Probes, Switch, Topology};

use crate::Bench;
use crate::networks::{SIX, cut, link, parse, traffic};
use crate::ovs::{self, Ovs};
use crate::sheet::{Sheet, cell, median, spread};

const CUTS: usize = 30;
/// What the peer carries without loss, on a machine of two cores.
const PEER_RATE: u32 = 20_000;
const SWITCH_RATE: u32 = 1000;

/// The same shape as the peer's network, which runs no IGP either.
const PAIR: &str = r#"
router = [{ name = "A" }, { name = "B" }]
link = [{ a = "A", b = "B" }, { a = "A", b = "B", metric = 2 }]
network = { igp = false }
"#;

/// Cuts each link of the six-router network's path from h1 to h6 in turn.
pub(crate) fn along_six(lab: &Lab, fault: Fault, per_second: u32) -> Result<Vec<f64>> {
    let mut traffic = traffic(lab.topology(), "h1", "h6")?;
    traffic.per_second = per_second;
    let mut all = Vec::new();
    for (a, b) in [("P1", "P2"), ("P2", "P4"), ("P4", "P6")] {
        all.extend(cut(lab, traffic, &[link(lab.topology(), a, b)?], fault, CUTS / 3)?);
    }
    Ok(all)
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Outage");
    let six = bench.lab(parse(SIX)?)?;
    let carrier = along_six(&six, Fault::Carrier, 100_000)?;
    sheet.target(
        "Carrier loss, six routers",
        spread(&carrier),
        "",
        "0.5 ms",
        median(&carrier) <= 0.5,
    );
    let silent = along_six(&six, Fault::Silent, 100_000)?;
    sheet.target(
        "Silent loss, six routers, 1 ms x 3",
        spread(&silent),
        "",
        "4 ms",
        median(&silent) <= 4.0,
    );
    drop(six);
    beside_ovs(bench, sheet)?;
    with_many_prefixes(bench, sheet)
}

fn beside_ovs(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let pair = parse(PAIR)?;
    let mut traffic = traffic(&pair, "h1", "h2")?;
    traffic.per_second = PEER_RATE;
    let carrier = cut(&*bench.lab(pair.clone())?, traffic, &[0], Fault::Carrier, CUTS)?;
    let (own_interval, silent) = with_tuned_probes(bench, pair, traffic)?;

    let ovs = Ovs::start()?;
    let peer = ovs.cut(&traffic, Fault::Carrier, CUTS)?;
    let ratio = median(&peer) / median(&carrier);
    let ours = spread(&carrier).and(cell!("{times:.0} times shorter", times = ratio));
    sheet.target(
        "Carrier loss, two routers",
        ours,
        spread(&peer).of(ovs::NAME),
        "25 times",
        ratio.is_finite() && ratio >= 25.0,
    );
    let interval = ovs.tune_bfd(&traffic)?;
    let peer = spread(&ovs.cut(&traffic, Fault::Silent, CUTS / 3)?);
    let peer = peer.of(ovs::NAME).and(cell!("BFD at {bfd_ms} ms x 3", bfd_ms = interval));
    sheet.target(
        &format!("Silent loss, two routers, {own_interval} us x 3"),
        spread(&silent),
        peer,
        "1 ms",
        median(&silent) <= 1.0,
    );
    Ok(())
}

/// Cuts silently at the shortest interval, in microseconds, that passes the same test as the peer's
/// BFD: no alarm in 10 s under the traffic.
fn with_tuned_probes(
    bench: &Bench,
    mut pair: Topology,
    traffic: Traffic,
) -> Result<(i64, Vec<f64>)> {
    for interval in [200, 500, 1000, 2000, 5000] {
        pair.settings.probes = Some(Probes::new(interval, 3)?);
        let lab = bench.lab(pair.clone())?;
        let alarms = || {
            let ports = [lab.status(0)?.ports, lab.status(1)?.ports].concat();
            anyhow::Ok(ports.iter().map(|port| port.alarms).sum::<u64>())
        };
        std::thread::sleep(Duration::from_secs(3));
        let before = alarms()?;
        Stream::open(&lab, &traffic)?.run_for(Duration::from_secs(10))?;
        if alarms()? == before {
            return Ok((interval, cut(&lab, traffic, &[0], Fault::Silent, CUTS)?));
        }
    }
    anyhow::bail!("our probes raise false alarms at every interval")
}

/// The two labs take turns, so that a change in the machine's speed falls on both.
fn with_many_prefixes(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut figures = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        for (outages, count) in figures.iter_mut().zip([10, 100_000_u32]) {
            let mut six = parse(SIX)?;
            six.settings.igp = Some(false);
            let prefix = |index: u32| {
                ipnet::Ipv4Net::new_assert(((11 << 24) + (index << 6)).into(), 26).into()
            };
            six.routers[5].prefixes = (0..count).map(prefix).collect();
            let (traffic, first) = (traffic(&six, "h1", "h6")?, link(&six, "P1", "P2")?);
            outages.extend(cut(
                &*bench.lab(six)?,
                traffic,
                &[first],
                Fault::Carrier,
                2 * CUTS / 3,
            )?);
        }
    }
    let [few, many] = figures;
    let ratio = median(&many) / median(&few);
    let ours = spread(&many).and(cell!("{times:.2} times", times = ratio));
    sheet.target(
        "Carrier loss, 100,000 prefixes",
        ours,
        spread(&few).of("10 prefixes"),
        "1.2 times",
        ratio <= 1.2,
    );
    Ok(())
}

pub(crate) fn run_bmv2(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("BMv2");
    if find_program("simple_switch_grpc").is_none() {
        sheet.figure(
            "Carrier loss, six switches",
            "skipped: simple_switch_grpc is not installed".into(),
            "",
        );
        return Ok(());
    }
    let mut six = parse(SIX)?;
    let xdp = along_six(&*bench.lab(six.clone())?, Fault::Carrier, SWITCH_RATE)?;
    six.routers.iter_mut().for_each(|router| router.switch = Some(Switch::default()));
    let lab = bench.lab(six)?;
    let carrier = along_six(&lab, Fault::Carrier, SWITCH_RATE)?;
    let peer = spread(&xdp).of("XDP, same test packets");
    sheet.target(
        "Carrier loss, six switches",
        spread(&carrier),
        peer,
        "10 ms",
        median(&carrier) <= 10.0,
    );
    sheet.figure(
        "Silent loss, 20 ms x 3",
        spread(&along_six(&lab, Fault::Silent, SWITCH_RATE)?),
        "",
    );
    Ok(())
}
