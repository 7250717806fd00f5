//! Failure detection on links that are not perfect, with the default probes.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_api::agent::Port;
use sidestep_lab::measure::{Delivery, Stream, Traffic};
use sidestep_lab::{Daemon, Fault, Lab, Part};
use sidestep_planner::read;
use sidestep_planner::topology::{Impairment, Topology};

use crate::Bench;
use crate::iperf::tcp_rate;
use crate::networks::{SIX, cut, link, parse, traffic};
use crate::sheet::{Sheet, cell, median, spread, worst};
use crate::triangle::{FAR_HOST, PLAIN_PORT, Triangle};

const MS: Duration = Duration::from_millis(1);
const RATE: u32 = 5000;
/// P2, and its link to P4, are on the path from h1 to h4.
const MIDDLE: usize = 1;

fn six_with(delay_ms: u32, jitter_ms: u32) -> Result<Topology> {
    let mut six = parse(SIX)?;
    for link in &mut six.links {
        link.impairment.delay = MS * delay_ms;
        link.impairment.jitter = MS * jitter_ms;
    }
    Ok(six)
}

fn steady(lab: &Lab) -> Result<Traffic> {
    let mut steady = traffic(lab.topology(), "h1", "h4")?;
    steady.per_second = RATE;
    Ok(steady)
}

fn ports(lab: &Lab) -> Result<Vec<Port>> {
    let statuses = (0..lab.topology().routers.len()).map(|router| lab.status(router));
    Ok(statuses.collect::<Result<Vec<_>>>()?.into_iter().flat_map(|status| status.ports).collect())
}

/// Sends for this long while `meanwhile` runs.
fn send(
    lab: &Lab,
    flow: &Traffic,
    time: Duration,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Delivery> {
    // The first packets wait for the hosts' addresses to be resolved.
    Stream::open(lab, flow)?.run_for(10 * MS)?;
    let stream = Stream::open(lab, flow)?;
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| stream.run_for(time));
        meanwhile()?;
        sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn report_loss(sheet: &mut Sheet, name: &str, lab: &Lab, delivery: &Delivery) -> Result<()> {
    let alarms: u64 = ports(lab)?.iter().map(|port| port.alarms).sum();
    let outcome = cell!(
        "{lost} of {sent} lost; {alarms} alarms so far",
        lost = delivery.lost,
        sent = delivery.sent,
        alarms = alarms
    );
    sheet.target(name, outcome, "", "no packet lost", delivery.lost == 0);
    Ok(())
}

fn healthy_links(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    for (delay, jitter) in [(5, 3), (50, 10)] {
        let lab = bench.lab(six_with(delay, jitter)?)?;
        let name =
            format!("{delay} ms and {jitter} ms of jitter on every link, {} s", bench.seconds);
        let delivery = send(&lab, &steady(&lab)?, Duration::from_secs(bench.seconds), || Ok(()))?;
        report_loss(sheet, &name, &lab, &delivery)?;

        let agent = Daemon::Agent(MIDDLE);
        let pause = |time| std::thread::sleep(MS * time);
        let delivery = send(&lab, &steady(&lab)?, Duration::from_secs(5), || {
            pause(500);
            lab.stop(agent)?;
            pause(1000);
            lab.start(agent)?;
            lab.wait_for_agent(MIDDLE)?;
            let pid = Pid::from_raw(lab.pid(agent).context("the agent has ended")?);
            for (signal, wait) in [(Signal::SIGSTOP, 500), (Signal::SIGCONT, 100)].repeat(3) {
                pause(wait);
                kill(pid, signal)?;
            }
            Ok(())
        })?;
        report_loss(
            sheet,
            "There, an agent is killed, restarted, and stopped for 100 ms",
            &lab,
            &delivery,
        )?;
    }
    Ok(())
}

fn silent_cut_with_delay(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let lab = bench.lab(six_with(5, 2)?)?;
    let outages =
        cut(&lab, steady(&lab)?, &[link(lab.topology(), "P2", "P4")?], Fault::Silent, 15)?;
    let name = "A silent cut, with 5 ms and 2 ms of jitter on every link";
    sheet.target(name, spread(&outages), "", "30 ms", median(&outages) <= 30.0);
    Ok(())
}

fn under_tcp(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut report = |wires: &str, rate: f64, [failures, alarms]: [u64; 2]| {
        let name = format!("`iperf3 -P4` for {} s, {wires}", bench.seconds);
        let outcome = cell!(
            "{ports_down} ports down and {alarms} alarms, at {gbit_s:.1} Gbit/s",
            ports_down = failures,
            alarms = alarms,
            gbit_s = rate
        );
        sheet.target(&name, outcome, "", "no port down", failures == 0);
    };
    let lab = bench.lab(parse(SIX)?)?;
    let on_host = |host: &str| {
        let mut command = Command::new(&bench.sidestep);
        command.args(["lab", "exec", lab.name(), host, "--", "iperf3"]);
        command
    };
    let rate = tcp_rate(["h1", "h4"].map(on_host), "h4", 4, bench.seconds)?;
    let total = |count: fn(&Port) -> u64| anyhow::Ok(ports(&lab)?.iter().map(count).sum());
    report(
        "over the lab's wires",
        rate,
        [total(|port| port.failures)?, total(|port| port.alarms)?],
    );
    drop(lab);

    let triangle = Triangle::build(bench, PLAIN_PORT)?;
    let iperfs = ["ha", "hb"].map(|host| triangle.command(host, "iperf3"));
    let rate = tcp_rate(iperfs, FAR_HOST, 4, bench.seconds)?;
    let ports = triangle.ports()?;
    let total = |field| ports.iter().filter_map(|port| port[field].as_u64()).sum();
    report("over direct veths", rate, ["failures", "alarms"].map(total));
    Ok(())
}

fn gray_failures(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    const WATCH: Duration = Duration::from_secs(10);
    let [mut lossy, mut narrow] = [Impairment::default(); 2];
    lossy.loss = 0.01;
    narrow.max_frame = Some(1000);
    for (name, impairment) in [("1% loss", lossy), ("Frames over 1,000 bytes lost", narrow)] {
        let lab = bench.lab(parse(SIX)?)?;
        let mut flow = steady(&lab)?;
        flow.frame_bytes = 1400;
        let sent_on_link = || {
            let ports = lab.status(MIDDLE)?.ports;
            ports
                .iter()
                .find(|port| port.peer == "P4")
                .map(|port| port.tx_packets)
                .context("no port")
        };
        // The last time that the link carried a packet says both when traffic left, and that it
        // stayed away.
        let mut last_used = Duration::ZERO;
        send(&lab, &flow, WATCH + Duration::from_secs(1), || {
            std::thread::sleep(500 * MS);
            lab.impair(&[link(lab.topology(), "P2", "P4")?], impairment)?;
            let (started, mut sent) = (Instant::now(), 0);
            while started.elapsed() < WATCH {
                let sent_now = sent_on_link()?;
                if sent_now != sent {
                    sent = sent_now;
                    last_used = started.elapsed();
                }
                std::thread::sleep(20 * MS);
            }
            Ok(())
        })?;
        let outcome = cell!(
            "its last packet in 10 s was after {seconds:.2} s",
            seconds = last_used.as_secs_f64()
        );
        sheet.target(name, outcome, "", "3 s", last_used.as_secs_f64() <= 3.0);
    }
    Ok(())
}

fn beside_a_dead_agent(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let lab = bench.lab(parse(SIX)?)?;
    let (flow, part) = (steady(&lab)?, [Part::link(link(lab.topology(), "P2", "P4")?, MIDDLE)]);
    lab.stop(Daemon::Agent(MIDDLE))?;
    Stream::open(&lab, &flow)?.run_for(10 * MS)?;
    let mut trials = Vec::new();
    for fault in [Fault::Carrier, Fault::Silent, Fault::OneWay].repeat(4) {
        trials.push(
            Stream::open(&lab, &flow)?.trial(Duration::from_secs(1), || lab.fail(&part, fault))?,
        );
        lab.restore(&part)?;
        std::thread::sleep(300 * MS);
    }
    let outages = crate::networks::outages(&trials);
    sheet.target(
        "A cut beside a dead agent",
        spread(&outages),
        "",
        "50 ms",
        worst(&outages) <= 50.0,
    );
    Ok(())
}

fn backbone(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let mut options = read::Options::default();
    options.delay_by_distance = true;
    let mut germany = read::load(&bench.sndlib("germany50"), &options)?.topology;
    germany.add_default_hosts();
    let lab = bench.lab(germany)?;
    let mut flow = Traffic::new(0, lab.topology().hosts.len() - 1);
    flow.per_second = 1000;
    let delivery = send(&lab, &flow, Duration::from_secs(10), || Ok(()))?;
    report_loss(sheet, "germany50 with delays by distance, 10 s", &lab, &delivery)?;
    let plan = sidestep_planner::Planner::new(lab.topology()).plan()?;
    let to = lab.topology().host_addresses()[flow.to][0].addr().into();
    let all = sidestep_planner::verify::Flow::All;
    let traced = sidestep_planner::verify::trace(&plan, 0, to, all, &Default::default());
    let first_link = traced.paths[0].hops[0].link.context("the hosts share a router")?;
    for (name, fault) in [("carrier", Fault::Carrier), ("silent", Fault::Silent)] {
        let outages = cut(&lab, flow, &[first_link], fault, 3)?;
        sheet.target(
            &format!("A {name} cut there"),
            spread(&outages),
            "",
            "survived",
            worst(&outages).is_finite(),
        );
    }
    Ok(())
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Detection on imperfect links");
    let cases = [
        healthy_links,
        silent_cut_with_delay,
        under_tcp,
        gray_failures,
        beside_a_dead_agent,
        backbone,
    ];
    cases.into_iter().try_for_each(|case| case(bench, sheet))
}
