//! iperf3 across routers that run FRR, with agents and without. All offloads are at their defaults.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;
use sidestep_lab::Frr;

use crate::Bench;
use crate::iperf::{tcp_rate, udp_rate};
use crate::sheet::{Sheet, cell, median};
use crate::triangle::{FAR_HOST, OFFLOADS, ROUTERS, Triangle};

const ROUNDS: usize = 15;
const SECONDS: u64 = 1;

/// The way round through `c`, for the kernel alone.
const DETOUR: &str = "ip -n ${P}a route $DO 10.20.0.0/24 via 10.1.0.3
    ip -n ${P}b route $DO 10.10.0.0/24 via 10.1.0.5";
/// Drops all that `a` and `b` send each other, and leaves the carrier up.
const SILENCE: &str = "tc -n ${P}a qdisc $DO dev to-b root pfifo limit 0
    tc -n ${P}b qdisc $DO dev to-a root pfifo limit 0";

/// Gbit/s of TCP, and thousands of small datagrams a second.
type Rates = [f64; 2];

fn isis(number: usize, router: &str) -> String {
    let mut text = format!("hostname {router}\n");
    if router != "c" {
        text += "interface lan\n ip router isis 1\n isis passive\n";
    }
    for peer in ROUTERS.into_iter().filter(|peer| *peer != router) {
        text += &format!(
            "interface to-{peer}\n ip router isis 1\n isis network point-to-point
             isis hello-interval 1\n isis hello-multiplier 60\n"
        );
    }
    text + &format!(
        "router isis 1\n is-type level-2-only\n lsp-gen-interval 1\n net 49.0001.0000.0000.000{number}.00\n"
    )
}

fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !is_so() {
        ensure!(started.elapsed().as_secs() < 60, "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

struct Network<'a> {
    bench: &'a Bench,
    triangle: Triangle<'a>,
}

impl<'a> Network<'a> {
    fn build(bench: &'a Bench) -> Result<Self> {
        let (mut triangle, frr) = (Triangle::wire(bench, OFFLOADS)?, Frr::find()?);
        for (number, router) in (1..).zip(ROUTERS) {
            let folder = triangle.path(&format!("{router}-frr"));
            std::fs::create_dir(&folder)?;
            std::fs::write(folder.join("zebra.conf"), "")?;
            std::fs::write(folder.join("isisd.conf"), isis(number, router))?;
            let mgmtd = frr.has_mgmtd().then_some("mgmtd");
            for daemon in mgmtd.into_iter().chain(["zebra", "isisd"]) {
                let mut command = frr.command(&folder, daemon, &format!("{daemon}.pid"))?;
                command.stdout(Stdio::null()).stderr(Stdio::null());
                let child = triangle.namespace(router)?.run(|| Ok(command.spawn()?))?;
                triangle.keep(child);
                wait_until("FRR runs", || frr.check_ready(&folder, daemon).is_ok())?;
                frr.configure(&folder, daemon)?;
            }
        }
        let network = Self { bench, triangle };
        network.wait_for_direct_routes()?;
        Ok(network)
    }

    fn wait_for_direct_routes(&self) -> Result<()> {
        let check = "ip -n ${P}a route get 10.20.0.2 | grep to-b; ip -n ${P}b route get 10.10.0.2 | grep to-a
            ip -n ${P}c route get 10.20.0.2; ip -n ${P}c route get 10.10.0.2";
        wait_until("IS-IS has converged", || self.triangle.run(check).is_ok())
    }

    fn rates(&self) -> Result<Rates> {
        let hosts = || ["ha", "hb"].map(|host| self.triangle.command(host, "iperf3"));
        Ok([tcp_rate(hosts(), FAR_HOST, 1, SECONDS)?, udp_rate(hosts(), FAR_HOST, SECONDS)? / 1e3])
    }

    fn rates_with(&self, script: &str) -> Result<Rates> {
        self.triangle.run(&format!("DO=add; {script}"))?;
        let rates = self.rates();
        self.triangle.run(&format!("DO=delete; {script}")).and(rates)
    }

    fn ports(&self, router: &str) -> Vec<Value> {
        let mut show = self.triangle.command(router, &self.bench.sidestep);
        show.args(["show", "ports", "--format=json", &format!("--agent=unix:{router}/agent.sock")]);
        let shown =
            show.output().ok().and_then(|it| serde_json::from_slice::<Value>(&it.stdout).ok());
        shown.and_then(|it| it["routers"][0]["ports"].as_array().cloned()).unwrap_or_default()
    }

    fn with_agents<T>(
        &mut self,
        routers: &[&str],
        flags: &[&str],
        measure: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let running = self.triangle.daemon_count();
        for &router in routers {
            let folder = format!("--frr={router}-frr");
            self.triangle
                .start(router, &[&["agent", "--state-dir", router, &folder], flags].concat())?;
        }
        let is_probed = |port: &&Value| port["live"] == true && port["round_trip_us"] != 0;
        wait_until("the agents probe their links", || {
            routers.iter().all(|router| self.ports(router).iter().filter(is_probed).count() == 2)
        })?;
        let measured = measure(self);
        self.triangle.stop_all_but(running);
        for &router in routers {
            let mut detach = self.triangle.command(router, &self.bench.sidestep);
            let detached = detach.args(["agent", "--detach", "--state-dir", router]).output()?;
            ensure!(detached.status.success(), "{}", String::from_utf8_lossy(&detached.stderr));
        }
        self.wait_for_direct_routes().and(measured)
    }

    /// IS-IS is held still, so that the repair alone carries the traffic.
    fn rates_in_repair(&self) -> Result<Rates> {
        let signal = |name| {
            let files = ["a", "b"].map(|it| self.triangle.path(&format!("{it}-frr/isisd.pid")));
            let pids =
                files.map(std::fs::read_to_string).into_iter().collect::<Result<String, _>>();
            self.triangle.run(&format!("kill -{name} {}", pids?.replace('\n', " ")))
        };
        signal("STOP")?;
        let rates = self.rates_with(SILENCE);
        signal("CONT")?;
        let repaired: u64 =
            self.ports("a").iter().filter_map(|port| port["repaired"].as_u64()).sum();
        ensure!(repaired > 10_000, "the repair carried only {repaired} packets");
        rates
    }
}

pub(super) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (mut network, mut rounds) = (Network::build(bench)?, Vec::new());
    // The cases take turns, and each is compared within its round, since the machine's speed
    // drifts.
    for _ in 0..ROUNDS {
        // A real router's agent has a machine to itself. Three on one take iperf3's CPU for their
        // probes.
        let with_one = network.with_agents(&["a"], &[], Network::rates)?;
        let alone = network.rates()?;
        let (healthy, repairing) =
            network.with_agents(&ROUTERS, &[], |it| Ok((it.rates()?, it.rates_in_repair()?)))?;
        let detour = network.rates_with(DETOUR)?;
        let accelerated =
            network.with_agents(&ROUTERS, &["--accelerate"], |it| it.rates_with(DETOUR))?;
        rounds.push([
            [with_one, alone],
            [healthy, alone],
            [repairing, detour],
            [accelerated, detour],
        ]);
    }
    let cases = [
        ("with nothing failed", [Some(95.0), Some(90.0)]),
        ("with an agent on all three routers", [None, None]),
        ("during an unlabelled repair", [Some(80.0), None]),
        ("with `--accelerate`, across three routers", [None, None]),
    ];
    for (case, (name, targets)) in cases.into_iter().enumerate() {
        for (kind, what) in
            ["TCP in Gbit/s", "Small UDP in thousands a second"].into_iter().enumerate()
        {
            let of = |figure: &dyn Fn([Rates; 2]) -> f64| {
                median(&rounds.iter().map(|round| figure(round[case])).collect::<Vec<_>>())
            };
            let share = of(&|[ours, peer]| 100.0 * ours[kind] / peer[kind]);
            let ours =
                cell!("{rate:.1}, {percent:.0}%", rate = of(&|it| it[0][kind]), percent = share);
            let peer = cell!("{rate:.1}", rate = of(&|it| it[1][kind])).of("The kernel alone");
            let measure = format!("{what}, {name}");
            match targets[kind] {
                Some(least) => {
                    sheet.target(&measure, ours, peer, &format!("{least}%"), share >= least)
                }
                None => sheet.figure(&measure, ours, peer),
            }
        }
    }
    Ok(())
}
