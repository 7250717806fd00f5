//! Measures Sidestep beside its peers and its targets. `docs/benchmarks.md` gives the methods.

mod circuit;
mod detection;
mod exits;
mod host_ports;
mod iperf;
mod ladder;
mod networks;
mod outage;
mod ovs;
mod papers;
mod planner;
mod quiet;
mod scale;
mod sheet;
mod speed;
mod takeover;
mod triangle;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::sheet::Sheet;

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Bench {
    /// What to measure [default: all but papers]
    parts: Vec<Part>,
    /// The sidestep binary
    #[arg(long, hide = true)]
    sidestep: PathBuf,
    /// The data folder of the TopoHub package
    #[arg(long, hide = true)]
    topohub: PathBuf,
    /// How long to watch for false alarms
    #[arg(long, default_value_t = 10)]
    minutes: u64,
    /// How long each steady run of `detection` lasts
    #[arg(long, default_value_t = 60)]
    seconds: u64,
    /// Also time the planner on this topology
    #[arg(long = "file", value_name = "FILE")]
    files: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Planner,
    Speed,
    HostPorts,
    Outage,
    Exits,
    Detection,
    Ladder,
    Bmv2,
    Scale,
    Takeover,
    Idle,
    FalseAlarms,
    Papers,
}

fn main() -> Result<ExitCode> {
    let bench = Bench::parse();
    sidestep_linux::require_root("a benchmark")?;
    sidestep_lab::catch_interrupts()?;
    let sheet = &mut Sheet::default();
    let is_wanted = |part: &&Part| {
        if bench.parts.is_empty() { **part != Part::Papers } else { bench.parts.contains(part) }
    };
    for part in Part::value_variants().iter().filter(is_wanted) {
        anyhow::ensure!(!sidestep_lab::is_interrupted(), "interrupted");
        match part {
            Part::Planner => planner::run(&bench, sheet),
            Part::Speed => speed::run(sheet),
            Part::HostPorts => host_ports::run(&bench, sheet),
            Part::Outage => outage::run(&bench, sheet),
            Part::Exits => exits::run(&bench, sheet),
            Part::Detection => detection::run(&bench, sheet),
            Part::Ladder => ladder::run(&bench, sheet),
            Part::Bmv2 => outage::run_bmv2(&bench, sheet),
            Part::Scale => scale::run(&bench, sheet),
            Part::Takeover => takeover::run(&bench, sheet),
            Part::Idle => quiet::idle(&bench, sheet),
            Part::FalseAlarms => quiet::false_alarms(&bench, sheet),
            Part::Papers => papers::run(&bench, sheet),
        }?;
    }
    Ok(ExitCode::from(u8::from(sheet.has_missed)))
}
