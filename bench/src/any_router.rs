//! Agents on routers with static routes, BGP or OSPF, each beside the same router with no agent.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use sidestep_lab::measure::{Experiment, Stream, Traffic};
use sidestep_lab::{Control, Daemon, Fault, Lab, Routing, Temporary};
use sidestep_linux::{FibNotice, Netlink};
use sidestep_planner::topology::{Node, Probes};
use sidestep_planner::verify::Failures;

use crate::Bench;
use crate::networks::{cut, fair_trials, load, parse, traffic};
use crate::quiet::cpu_time;
use crate::sheet::{Cell, Sheet, cell, median, spread};

const CUTS: usize = 10;
const PEERS_CUTS: usize = 3;
const RATE: u32 = 20_000;
/// How long a router with no daemon is given to recover.
const WAIT_WITHOUT_DAEMON: Duration = Duration::from_secs(2);
const FAULTS: [(&str, Fault, f64); 2] =
    [("carrier", Fault::Carrier, 0.5), ("silent", Fault::Silent, 4.0)];

struct Case {
    name: &'static str,
    source: &'static str,
    /// The test packets go from `h1` to this host, and meet the first link.
    to: &'static str,
    routing: Routing,
}

const CASES: [Case; 5] = [
    Case { name: "Kernel ECMP", source: "ring:4", to: "h3", routing: Routing::Static },
    Case { name: "A floating static route", source: "ring:3", to: "h2", routing: Routing::Static },
    Case {
        name: "BGP unnumbered, two leaves and two spines",
        source: "ring:4",
        to: "h3",
        routing: Routing::Bgp,
    },
    Case { name: "OSPF in FRR", source: "ring:3", to: "h2", routing: Routing::FrrOspf },
    Case { name: "OSPF in BIRD", source: "ring:3", to: "h2", routing: Routing::BirdOspf },
];

impl Case {
    fn lab(&self, bench: &Bench, control: Control) -> Result<(Temporary, Traffic)> {
        let (mut options, mut topology) = (bench.options(), load(self.source)?);
        (options.control, options.routing) = (control, self.routing);
        topology.settings.probes = Some(Probes::default());
        let lab = Temporary::new("bench", topology, &options)?;
        let mut flow = traffic(lab.topology(), "h1", self.to)?;
        flow.per_second = RATE;
        Ok((lab, flow))
    }

    /// With the shortest BFD interval at which no route changes under the test packets.
    fn alone(&self, bench: &Bench) -> Result<(Temporary, Traffic, Cell)> {
        for bfd_ms in [10, 20, 50, 100] {
            let (lab, flow) = self.lab(bench, Control::Alone { bfd_ms })?;
            if self.routing == Routing::Static {
                return Ok((lab, flow, "".into()));
            }
            if keeps_its_routes(&lab, &flow)? {
                return Ok((lab, flow, cell!("BFD at {bfd_ms} ms x 3", bfd_ms = bfd_ms)));
            }
        }
        bail!("BFD flaps at every interval")
    }

    fn run(&self, bench: &Bench, sheet: &mut Sheet) -> Result<()> {
        let (lab, flow) = self.lab(bench, Control::Protected)?;
        let ours = FAULTS.map(|(_, fault, _)| cut(&lab, flow, &[0], fault, CUTS));
        let repaired: u64 = lab.status(0)?.ports.iter().map(|port| port.repaired).sum();
        ensure!(repaired > 0, "{}: no packet was repaired", self.name);
        drop(lab);

        let (alone, flow, how) = self.alone(bench)?;
        for ((name, fault, most), ours) in FAULTS.into_iter().zip(ours) {
            let mut experiment = Experiment::new(flow, Failures::new(vec![0], Vec::new()));
            (experiment.fault, experiment.trials) = (fault, 1);
            experiment.timeout = (self.routing == Routing::Static).then_some(WAIT_WITHOUT_DAEMON);
            let (ours, peer) = (
                ours?,
                fair_trials(PEERS_CUTS, || Ok(alone.measure(&experiment)?.trials.remove(0)))?,
            );
            sheet.target(
                &format!("{}, {name}", self.name),
                spread(&ours),
                spread(&peer).of("no agent").and(how.clone()),
                &format!("{most} ms"),
                median(&ours) <= most,
            );
        }
        Ok(())
    }
}

fn keeps_its_routes(lab: &Lab, flow: &Traffic) -> Result<bool> {
    let listen = |router| lab.namespace(Node::Router(router))?.run(|| Ok(Netlink::follow_fib()?));
    let sockets = (0..lab.topology().routers.len()).map(listen).collect::<Result<Vec<_>>>()?;
    Stream::open(lab, flow)?.run_for(Duration::from_secs(10))?;
    let mut has_changed = false;
    for socket in sockets {
        socket.take_fib_notices(usize::MAX, |notice| {
            has_changed |= matches!(notice, FibNotice::Route(..) | FibNotice::RouteGone(_));
        });
    }
    Ok(!has_changed)
}

/// One router has 32 links, each with a gateway of IPv4 and one of IPv6.
fn many_next_hops(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let routers = ["hub", "a", "b", "c", "d"].map(|name| format!("[[router]]\nname = '{name}'\n"));
    let links =
        ["a", "b", "c", "d"].map(|name| format!("[[link]]\na = 'hub'\nb = '{name}'\n").repeat(8));
    let mut options = bench.options();
    (options.control, options.routing) = (Control::Protected, Routing::Static);
    options.keeps_default_probes = true;
    let lab = Temporary::new("bench", parse(&(routers.concat() + &links.concat()))?, &options)?;
    (1..5).try_for_each(|router| lab.stop(Daemon::Agent(router)))?;
    std::thread::sleep(Duration::from_secs(2));
    let pid = lab.pid(Daemon::Agent(0)).context("the agent has ended")?;
    let (started, before) = (Instant::now(), cpu_time(pid)?);
    std::thread::sleep(Duration::from_secs(10));
    let share = 100.0 * (cpu_time(pid)? - before).as_secs_f64() / started.elapsed().as_secs_f64();
    let ports = lab.status(0)?.ports;
    let by_echo = ports.iter().filter(|it| it.live && it.probe_interval_us == 10_000).count();
    ensure!(by_echo == 64, "{by_echo} of {} next hops return echoes", ports.len());
    let figure = cell!("{percent:.1}% of a core", percent = share);
    sheet.target("64 next hops, each with an echo every 10 ms", figure, "", "10%", share <= 10.0);
    Ok(())
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Static routes, BGP and OSPF");
    many_next_hops(bench, sheet)?;
    CASES.iter().try_for_each(|case| case.run(bench, sheet))
}
