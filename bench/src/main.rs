//! Measures Sidestep beside its peers and its targets. `docs/benchmarks.md` gives the methods.

mod any_router;
mod bgp;
mod bound;
#[path = "../../planner/tests/support/database.rs"]
mod database;
mod detection;
mod exits;
mod frr;
mod hitless;
mod host_ports;
mod iperf;
mod ladder;
mod networks;
mod outage;
mod ovs;
mod papers;
mod planner;
mod probes;
mod quiet;
mod scale;
mod settings;
mod sheet;
mod speed;
mod takeover;
mod throughput;
mod triangle;
mod usage;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::settings::Bench;
use crate::sheet::Sheet;

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Cli {
    /// What to measure [default: all but papers]
    parts: Vec<Part>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    bench: Bench,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
enum Format {
    #[default]
    Table,
    Json,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Planner,
    Speed,
    PlainIp,
    Throughput,
    HostPorts,
    Outage,
    Exits,
    Frr,
    FrrThroughput,
    AnyRouter,
    Bgp,
    Hitless,
    Detection,
    Ladder,
    Bmv2,
    Scale,
    Takeover,
    Probes,
    Idle,
    FalseAlarms,
    Papers,
}

fn main() -> Result<ExitCode> {
    let Cli { parts, format, bench } = Cli::parse();
    sidestep_linux::require_root("a benchmark")?;
    sidestep_lab::catch_interrupts()?;
    let mut sheet = Sheet::new(format == Format::Json);
    let is_wanted = |part: &&Part| {
        if parts.is_empty() { **part != Part::Papers } else { parts.contains(part) }
    };
    let outcome = Part::value_variants().iter().filter(is_wanted).try_for_each(|part| {
        anyhow::ensure!(!sidestep_lab::is_interrupted(), "interrupted");
        part.run(&bench, &mut sheet)
    });
    let is_all_met = sheet.finish();
    outcome.map(|()| ExitCode::from(u8::from(!is_all_met)))
}

impl Part {
    fn run(self, bench: &Bench, sheet: &mut Sheet) -> Result<()> {
        match self {
            Self::Planner => planner::run(bench, sheet),
            Self::Speed => speed::run_labelled(sheet),
            Self::PlainIp => speed::run_plain(bench, sheet),
            Self::Throughput => throughput::run(bench, sheet),
            Self::HostPorts => host_ports::run(bench, sheet),
            Self::Outage => outage::run(bench, sheet),
            Self::Exits => exits::run(bench, sheet),
            Self::Frr => frr::run(bench, sheet),
            Self::FrrThroughput => frr::run_throughput(bench, sheet),
            Self::AnyRouter => any_router::run(bench, sheet),
            Self::Bgp => bgp::run(bench, sheet),
            Self::Hitless => hitless::run(bench, sheet),
            Self::Detection => detection::run(bench, sheet),
            Self::Ladder => ladder::run(bench, sheet),
            Self::Bmv2 => outage::run_bmv2(bench, sheet),
            Self::Scale => scale::run(bench, sheet),
            Self::Takeover => takeover::run(bench, sheet),
            Self::Probes => probes::run(bench, sheet),
            Self::Idle => quiet::idle(bench, sheet),
            Self::FalseAlarms => quiet::false_alarms(bench, sheet),
            Self::Papers => papers::run(bench, sheet),
        }
    }
}
