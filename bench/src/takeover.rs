//! How long the routers are without a controller when it dies beside a standby.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;
use sidestep_lab::measure::Stream;
use sidestep_lab::{Daemon, Lab};

use crate::Bench;
use crate::networks::{SIX, parse, traffic};
use crate::sheet::{Sheet, cell, spread, worst};

const TAKEOVERS: u32 = 8;
const WATCH: Duration = Duration::from_secs(3);

/// It is killed when it is dropped.
struct Standby {
    process: Child,
    socket: String,
}

impl Standby {
    fn start(bench: &Bench, lab: &Lab, number: u32) -> Result<Self> {
        let socket = format!("{}.{number}", lab.controller_address());
        let mut command = Command::new(&bench.sidestep);
        command.arg("controller").arg(lab.topology_file()).args(["--standby", "--listen", &socket]);
        Ok(Self { process: command.stderr(Stdio::null()).spawn()?, socket })
    }

    fn has_plan(&self, bench: &Bench) -> Result<bool> {
        let show = ["show", "plan", "--format", "json", "--controller", &self.socket];
        let shown = Command::new(&bench.sidestep).args(show).output()?.stdout;
        Ok(serde_json::from_slice::<Value>(&shown)?["plan"].is_object())
    }

    /// Milliseconds until it has its plan in place.
    fn time_takeover(&self, bench: &Bench) -> Result<f64> {
        let started = Instant::now();
        while !self.has_plan(bench)? {
            ensure!(started.elapsed() < WATCH, "the standby has not taken over");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(1000.0 * started.elapsed().as_secs_f64())
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let lab = bench.lab(parse(SIX)?)?;
    let mut flow = traffic(lab.topology(), "h1", "h4")?;
    flow.per_second = 10_000;
    // The first packets wait for the hosts' addresses to be resolved.
    Stream::open(&lab, &flow)?.run_for(Duration::from_millis(10))?;
    let (mut active, mut times, mut lost) = (None, Vec::new(), 0);
    for number in 0..TAKEOVERS {
        let standby = Standby::start(bench, &lab, number)?;
        // Each death comes at another point between two renewals of the lease.
        std::thread::sleep(Duration::from_secs(1) + Duration::from_millis(40) * number);
        let stream = Stream::open(&lab, &flow)?;
        std::thread::scope(|scope| {
            let sending = scope.spawn(|| stream.run_for(WATCH));
            lab.stop(Daemon::Controller)?;
            // After the first round, the active controller is the last standby. This kills it.
            active = None;
            times.push(standby.time_takeover(bench)?);
            lost += sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?.lost;
            anyhow::Ok(())
        })?;
        active = Some(standby);
    }
    sheet.section("A standby controller");
    let (name, is_met) =
        ("From the active one's death until its plan is in place", worst(&times) <= 2000.0);
    sheet.target(name, spread(&times), "", "2 s", is_met);
    sheet.target("Packets lost meanwhile", cell!("{lost}", lost = lost), "", "none", lost == 0);
    Ok(())
}
