//! The lower rungs: failure messages, double failures and U-turns.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use sidestep_api::agent::EventKind;
use sidestep_lab::measure::Stream;
use sidestep_lab::{Daemon, Fault, Part, Temporary};
use sidestep_planner::Planner;
use sidestep_planner::interpret::Flow;
use sidestep_planner::topology::{Node, Topology};
use sidestep_planner::verify::{End, Failures, Stretch, Tally, Verifier, Way, trace};

use crate::Bench;
use crate::networks::{Moment, SIX, cut, load, parse, traffic};
use crate::sheet::{Cell, Sheet, cell, median, spread, worst};

/// Milliseconds from the cut of a chain's last link until the sixth router upstream has blocked
/// its traffic.
pub(crate) fn chain_of_six(bench: &Bench) -> Result<Vec<f64>> {
    let lab = bench.lab(load("line:7")?)?;
    lab.stop(Daemon::Controller)?;
    let mut traffic = traffic(lab.topology(), "h1", "h7")?;
    traffic.per_second = 20_000;
    let last = [Part::link(5, 5)];
    let trial = |_| {
        let (mut events, mut moment) = (lab.events([0])?, Moment::now());
        Stream::open(&lab, &traffic)?.trial(Duration::ZERO, || {
            moment = Moment::now();
            lab.fail(&last, Fault::Carrier)
        })?;
        lab.restore(&last)?;
        lab.wait_until_ready()?;
        std::thread::sleep(Duration::from_millis(100));
        Ok(moment.until(&mut events, EventKind::Blocked)[0])
    };
    (0..20).map(trial).collect()
}

/// Every pair of links where the second is on the first's repair, and a path is left. Returns the
/// outages of the pairs that repairs get around, and of those that take the IGP.
fn double_failures(bench: &Bench, igp_is_frr: bool) -> Result<[Vec<f64>; 2]> {
    let mut options = bench.options();
    options.igp_is_frr = igp_is_frr;
    let lab = Temporary::new("bench", parse(SIX)?, &options)?;
    lab.stop(Daemon::Controller)?;
    let topology = lab.topology();
    let (mut repaired, mut by_igp) = (Vec::new(), Vec::new());
    let plan = Planner::new(topology).plan()?;
    for (from, to) in
        [("h1", "h3"), ("h1", "h4"), ("h1", "h6"), ("h3", "h4"), ("h3", "h6"), ("h4", "h6")]
    {
        let traffic = traffic(topology, from, to)?;
        let ingress = topology.hosts[traffic.from].router;
        let to = topology.prefixes_of(Node::Host(traffic.to))[0];
        let paths = |down: &[usize]| {
            trace(&plan, ingress, to, Flow::All, &Failures::new(down.to_vec(), Vec::new())).paths
        };
        let links = |down: &[usize]| {
            paths(down)[0].hops.iter().filter_map(|hop| hop.link).collect::<Vec<_>>()
        };
        let pairs = links(&[])
            .into_iter()
            .flat_map(|a| links(&[a]).into_iter().map(move |b| [a.min(b), a.max(b)]));
        for pair in pairs.collect::<BTreeSet<_>>() {
            if paths(&pair).iter().all(|path| path.end == End::Delivered) {
                let needs_igp =
                    paths(&pair).iter().flat_map(|path| &path.hops).any(|hop| hop.way == Way::Igp);
                let outages = if needs_igp { &mut by_igp } else { &mut repaired };
                outages.extend(cut(&lab, traffic, &pair, Fault::Carrier, 1)?);
            }
        }
    }
    Ok([repaired, by_igp])
}

/// The verifier's tally over every single link failure.
pub(crate) fn single_links(topology: &Topology) -> Result<Tally> {
    Ok(Verifier::new(&Planner::new(topology).plan()?).with_failures(1, 1).run().rows.swap_remove(0))
}

pub(crate) fn describe(stretch: &Stretch) -> Cell {
    cell!(
        "mean {mean_hops:.2} hops, none for {percent_without:.0}%, 95% within {hops_95}",
        mean_hops = stretch.mean(),
        percent_without = 100.0 * stretch.share_without(),
        hops_95 = stretch.within(0.95),
    )
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Beyond one failure, with the controller dead");
    let chain = chain_of_six(bench)?;
    sheet.target("A chain of six is informed", spread(&chain), "", "5 ms", median(&chain) <= 5.0);
    let [repaired, by_igp] = double_failures(bench, false)?;
    let all = [&repaired[..], &by_igp].concat();
    sheet.target("Double failure, with BIRD", spread(&all), "", "50 ms", median(&all) < 50.0);
    sheet.figure("Those that repairs get around", spread(&repaired), "");
    sheet.figure("Those that take the IGP", spread(&by_igp), "");
    let all = double_failures(bench, true)?.concat();
    sheet.target(
        "Double failure, with FRR",
        spread(&all),
        "",
        "300 ms at worst",
        worst(&all) <= 300.0,
    );
    for (name, source) in [("ring:13", "ring:13".into()), ("germany50", bench.sndlib("germany50"))]
    {
        let tally = single_links(&load(&source)?)?;
        sheet.figure(
            &format!("Stretch on {name}, U-turns cut"),
            describe(&tally.settled_stretch),
            describe(&tally.stretch).of("not cut"),
        );
    }
    Ok(())
}
