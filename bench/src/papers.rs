//! The published experiments, repeated on Sidestep. The published figures are from other machines.

use std::time::Duration;

use anyhow::Result;
use sidestep_lab::measure::Stream;
use sidestep_lab::{Fault, Part, Temporary};
use sidestep_planner::interpret::Flow;
use sidestep_planner::ir::{Plan, RouterRules};
use sidestep_planner::topology::{Balance, BalanceMethod, Host, Node, Protection, Topology};
use sidestep_planner::verify::{Failures, trace};
use sidestep_planner::{Planner, loads};

use crate::networks::{SIX, cut, link, load, parse, traffic};
use crate::sheet::{Sheet, cell, mean, median, worst};
use crate::{Bench, bound, ladder, outage};

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.start("The papers' experiments", ["Experiment", "Sidestep", "Published", "What differs"]);
    recovery(bench, sheet)?;
    rule_counts(sheet)?;
    stack_depths(sheet)?;
    against_a_reactive_controller(bench, sheet)?;
    stretch(bench, sheet)?;
    failure_messages(bench, sheet)?;
    congestion(bench, sheet)
}

fn recovery(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let differs = "Enan: Open vSwitch in Mininet, a ping each millisecond";
    let six = outage::along_six(&*bench.lab(parse(SIX)?)?, Fault::Carrier, 100_000)?;
    sheet.beside_paper(
        "Mean recovery, six routers",
        cell!("{mean_ms:.2} ms", mean_ms = mean(&six)),
        "18.3 ms",
        differs,
    );
    for (source, to, published) in
        [("ring:5", "h3", "14.7 ms"), ("ring:13", "h7", "26.3 ms"), ("grid:8x8", "h64", "20.3 ms")]
    {
        let mut topology = load(source)?;
        topology.settings.igp = Some(false);
        let (mut traffic, first) = (traffic(&topology, "h1", to)?, link(&topology, "R1", "R2")?);
        traffic.per_second = 20_000;
        let outages = cut(&*bench.lab(topology)?, traffic, &[first], Fault::Carrier, 10)?;
        let ours = cell!("{mean_ms:.2} ms", mean_ms = mean(&outages));
        sheet.beside_paper(
            &format!("Mean recovery, {source}"),
            ours,
            published,
            "We cut the first link of the longest path",
        );
    }
    Ok(())
}

fn rule_counts(sheet: &mut Sheet) -> Result<()> {
    for (name, mut topology, each) in
        [("ring of 7", load("ring:7")?, 2), ("six routers", parse(SIX)?, 16)]
    {
        let host = |index: usize| {
            let mut host = Host::default();
            host.name = format!("h{index}");
            host.router = index / each;
            host
        };
        topology.hosts = (0..topology.routers.len() * each).map(host).collect();
        let (n, h, c) = (topology.routers.len(), topology.hosts.len(), topology.links.len());
        let formula = (n * (4 + h) + 2 * n * (n - 1) + 2 * c) as f64 / n as f64;
        let plan = Planner::new(&topology).plan()?;
        let ours =
            plan.routers.iter().map(RouterRules::rule_count).sum::<usize>() as f64 / n as f64;
        let differs = "Enan's formula has a rule a host; we have one a prefix, for IPv4 and IPv6";
        sheet.beside_paper(
            &format!("Rules a router, {name}, {each} hosts each"),
            cell!("{rules:.0}", rules = ours),
            &format!("{formula:.0}"),
            differs,
        );
    }
    Ok(())
}

/// The mean stack that leaves the repairing router, over each link of each pair's first path.
fn mean_repair_depth(topology: &Topology, plan: &Plan, pairs: &[(usize, usize)]) -> f64 {
    let mut depths = Vec::new();
    for &(from, to) in pairs {
        let prefix = topology.prefixes_of(Node::Router(to))[0];
        let path = |down: Vec<usize>| {
            trace(plan, from, prefix, Flow::Hashed(0), &Failures::new(down, Vec::new()))
                .paths
                .swap_remove(0)
        };
        for (index, hop) in path(Vec::new()).hops.iter().enumerate() {
            let Some(link) = hop.link else { continue };
            let depth = path(vec![link]).hops.get(index).map_or(0, |hop| hop.stack.len());
            if depth > 0 {
                depths.push(depth as f64);
            }
        }
    }
    mean(&depths)
}

fn stack_depths(sheet: &mut Sheet) -> Result<()> {
    for (routers, links, published) in
        [(27, 55, "1.45 against 2.01"), (150, 300, "1.63 against 2.15")]
    {
        let plain = load(&format!("random:{routers},{links},1"))?;
        let plan = Planner::new(&plain).plan()?;
        let pairs: Vec<_> = (0..routers)
            .flat_map(|from| (1..=4).map(move |step| (from, (from + 5 * step) % routers)))
            .collect();
        let mut depths = Vec::new();
        for repair in ["destination", "next-segment"] {
            // Each pair is held to one of its shortest paths, as in the paper.
            let mut toml = sidestep_planner::read::to_toml(&plain);
            for &(from, to) in &pairs {
                let prefix = plain.prefixes_of(Node::Router(to))[0];
                let hops = trace(&plan, from, prefix, Flow::Hashed(0), &Failures::default())
                    .paths
                    .swap_remove(0)
                    .hops;
                let path: Vec<_> = hops.iter().map(|hop| &plain.routers[hop.router].name).collect();
                toml += &format!(
                    "\n[[policy]]\nfrom = {:?}\nto = {:?}\npath = {path:?}\nrepair = {repair:?}\n",
                    path[0],
                    path[path.len() - 1]
                );
            }
            let steered = parse(&toml)?;
            depths.push(mean_repair_depth(&steered, &Planner::new(&steered).plan()?, &pairs));
        }
        let experiment = format!(
            "Stack depth, repair to the destination against the next segment, {routers} routers"
        );
        sheet.beside_paper(
            &experiment,
            cell!(
                "{destination:.2} against {next_segment:.2}",
                destination = depths[0],
                next_segment = depths[1]
            ),
            published,
            "Giorgetti et al. used other graphs; ours are random, of the same size",
        );
    }
    Ok(())
}

fn against_a_reactive_controller(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut six = parse(SIX)?;
    let (traffic, link) = (traffic(&six, "h1", "h6")?, link(&six, "P2", "P4")?);
    let protected = cut(&*bench.lab(six.clone())?, traffic, &[link], Fault::Carrier, 10)?;
    let mut options = bench.options();
    six.settings.protect = Protection::None;
    options.reconverge = true;
    let reactive =
        cut(&*Temporary::new("bench", six, &options)?, traffic, &[link], Fault::Carrier, 10)?;
    let ours = cell!(
        "{protected_ms:.2} ms against {reactive_ms:.1} ms",
        protected_ms = median(&protected),
        reactive_ms = median(&reactive)
    );
    let published = "42 ms with protection, on hardware; about 1,000 messages without";
    sheet.beside_paper(
        "Outage, protection against a reactive controller",
        ours,
        published,
        "Our controller is on the routers' machine",
    );
    Ok(())
}

fn stretch(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut germany = load(&bench.sndlib("germany50"))?;
    germany.settings.protect = Protection::Igp;
    let tally = ladder::single_links(&germany)?;
    let published = "none for 35% to 55%, 95% within 3 to 8";
    sheet.beside_paper(
        "Stretch with the IGP as the backup",
        ladder::describe(&tally.stretch),
        published,
        "Tilmans used Rocketfuel maps; we use germany50",
    );
    sheet.beside_paper(
        "The same with U-turns cut",
        ladder::describe(&tally.settled_stretch),
        "left open",
        "",
    );
    Ok(())
}

fn failure_messages(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let chain = cell!("{median_ms:.1} ms", median_ms = median(&ladder::chain_of_six(bench)?));
    sheet.beside_paper(
        "A chain of six is informed",
        chain,
        "394 ms",
        "Our messages follow traffic, here 20,000 test packets a second",
    );

    // Every router of the mesh sends to a stub behind R1.
    let mut mesh = load("mesh:6")?;
    mesh.hosts.clear();
    let toml = sidestep_planner::read::to_toml(&mesh)
        + "\n[[router]]\nname = 'stub'\n[[link]]\na = 'R1'\nb = 'stub'\n";
    let mut mesh = parse(&toml)?;
    mesh.settings.protect = Protection::Igp;
    mesh.settings.igp = Some(true);
    let lab = bench.lab(mesh)?;
    lab.fail(&[Part::link(15, 0)], Fault::Carrier)?;
    for from in 2..=6 {
        let mut traffic = traffic(lab.topology(), &format!("h{from}"), "h7")?;
        traffic.per_second = 1000;
        Stream::open(&lab, &traffic)?.run_for(Duration::from_millis(50))?;
    }
    let statuses = (0..6).map(|router| lab.status(router)).collect::<Result<Vec<_>>>()?;
    let messages =
        statuses.iter().flat_map(|status| &status.advice).filter(|advice| advice.sent).count();
    let differs = "With `--protect igp`; acknowledgements and refreshes are not counted";
    sheet.beside_paper(
        "Messages in a full mesh of six",
        cell!("{messages}", messages = messages),
        "5, against 25 for flooding",
        differs,
    );
    Ok(())
}

fn congestion(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let peaks = |topology: &mut Topology, method: Option<BalanceMethod>| {
        topology.settings.balance = method.map(|method| {
            let mut balance = Balance::default();
            balance.method = method;
            balance
        });
        let loads = loads(topology, &Planner::new(topology).plan()?);
        anyhow::Ok(
            loads.failures.iter().map(|case| case.peak / loads.baseline.peak).collect::<Vec<_>>(),
        )
    };
    for name in ["polska", "nobel-us", "germany50"] {
        let mut topology = load(&bench.sndlib(name))?;
        let methods = [
            ("one shortest repair", peaks(&mut topology, None)?, ""),
            (
                "`--balance=paper`",
                peaks(&mut topology, Some(BalanceMethod::Paper))?,
                "Our reading of the paper's method",
            ),
            ("`--balance`", peaks(&mut topology, Some(BalanceMethod::Network))?, ""),
            ("the bound", bound::peaks(bench, &topology)?, "A linear program, solved by HiGHS"),
        ];
        for (method, peaks, differs) in methods {
            let experiment =
                format!("Peak load after a failure over that before: {name}, {method}");
            let ours = cell!(
                "{mean:.2} mean, {worst:.2} worst",
                mean = mean(&peaks),
                worst = worst(&peaks)
            );
            sheet.beside_paper(&experiment, ours, "", differs);
        }
    }

    let mut losses = Vec::new();
    for is_balanced in [true, false] {
        let mut grid = parse(include_str!("../../examples/congested-grid.toml"))?;
        grid.settings.balance = is_balanced.then(Balance::default);
        let (failed, mut options) = (link(&grid, "r3c2", "r3c3")?, bench.options());
        options.enforce_capacity = true;
        let lab = Temporary::new("bench", grid, &options)?;
        lab.fail(
            &[Part::link(failed, lab.topology().links[failed].ends[0].router)],
            Fault::Carrier,
        )?;
        let flows = lab.send(&lab.demand_flows()?, Duration::from_secs(3))?;
        let total = |part: fn(&sidestep_lab::measure::Delivery) -> u64| {
            flows.iter().map(part).sum::<u64>() as f64
        };
        losses.push(100.0 * total(|flow| flow.lost) / total(|flow| flow.sent));
    }
    let published = "backups over 80% full: never, against 87.1% of the time";
    sheet.beside_paper(
        "Loss on a loaded 5x5 grid, balanced against one shortest repair",
        cell!(
            "{balanced_percent:.1}% against {shortest_percent:.1}%",
            balanced_percent = losses[0],
            shortest_percent = losses[1]
        ),
        published,
        "We count loss, for one failure and our own demands",
    );
    Ok(())
}
