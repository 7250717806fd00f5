//! The topology that a verb works on, and the flags that override its settings.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_planner::ir::Plan;
use sidestep_planner::read::Loaded;
use sidestep_planner::read::{self, MetricSource};
use sidestep_planner::standard::Together;
use sidestep_planner::topology::{Balance, BalanceMethod, Probes, Protection, Switch, Topology};
use sidestep_planner::{Depth, Planner};

use crate::bad_request;
use crate::progress::Meter;
use crate::select::Parts;
use crate::units::{parse_delay, parse_duration};

const SIX: &str = include_str!("../../examples/six.toml");

#[derive(Clone, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Topology")]
pub(crate) struct Overrides {
    /// Where link metrics come from: file, hops, distance, inverse-capacity or attribute:NAME
    #[arg(long, value_name = "SOURCE")]
    metric: Option<MetricSource>,
    /// A traffic matrix (CSV, SNDlib or REPETITA) to use instead of the file's demands
    #[arg(long, value_name = "FILE")]
    demands: Option<PathBuf>,
    /// The IS-IS level or OSPF area to take from a database [default: the backbone]
    #[arg(long, visible_alias = "level", value_name = "N")]
    area: Option<String>,
    /// What repairs step around: none, link, node, srlg or igp [default: link]
    #[arg(long, value_name = "WHAT")]
    protect: Option<Protection>,
    /// The most labels on any link, from 3 to 16
    #[arg(long, value_name = "N", value_parser = parse_depth)]
    max_depth: Option<Depth>,
    /// Do not fall back on the IGP
    #[arg(long)]
    no_igp: bool,
    /// Do not tell neighbours of destinations that are cut off
    #[arg(long)]
    no_failure_messages: bool,
    /// Let repaired traffic go on making U-turns
    #[arg(long)]
    no_cut_u_turns: bool,
    /// Spread repaired traffic over several backups, by the demands and capacities
    #[arg(long, value_name = "METHOD", num_args = 0..=1, require_equals = true, default_missing_value = "network")]
    balance: Option<Method>,
    /// The time between two probes of a link, from 200us [default: 1ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    probe_interval: Option<Duration>,
    /// How many probes in a row a link may lose [default: 3]
    #[arg(long, value_name = "N")]
    probe_multiplier: Option<u8>,
    /// Each link's delay in a lab: a time, or `distance` for that of a fibre between its routers
    #[arg(long, value_name = "TIME", value_parser = parse_delay_source)]
    delay: Option<Delay>,
    /// Each link's jitter in a lab: up to this much more delay
    #[arg(long, value_name = "TIME", value_parser = parse_delay)]
    jitter: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Delay {
    Distance,
    Fixed(Duration),
}

fn parse_delay_source(text: &str) -> Result<Delay, String> {
    if text == "distance" { Ok(Delay::Distance) } else { parse_delay(text).map(Delay::Fixed) }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Method {
    Network,
    Paper,
    Off,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Backend {
    Xdp,
    Bmv2,
}

#[derive(Clone, clap::Args)]
pub(crate) struct Input {
    /// A topology file, or a generator such as ring:13
    pub file: String,
    #[command(flatten)]
    pub overrides: Overrides,
}

fn saved_plan_text(file: &str) -> Option<String> {
    let path = Some(Path::new(file)).filter(|path| path.is_file())?;
    read::text(path).ok().filter(|text| Plan::is_saved_plan(text))
}

fn parse_depth(text: &str) -> Result<Depth> {
    Ok(Depth::new(text.parse::<i64>()?)?)
}

impl Overrides {
    /// With no source, the six-router network. It has hosts only if the file does.
    pub(crate) fn read(&self, source: Option<&str>) -> Result<Topology> {
        let loaded = self.load(source)?;
        warn_of(&loaded.warnings);
        Ok(loaded.topology)
    }

    fn load(&self, source: Option<&str>) -> Result<Loaded> {
        let mut options = read::Options::default();
        (options.metric, options.demands) =
            (self.metric.clone().unwrap_or_default(), self.demands.clone());
        options.area.clone_from(&self.area);
        options.delay_by_distance = self.delay == Some(Delay::Distance);
        let mut loaded = match source {
            Some(source) => match read::load(source, &options) {
                Err(_) if saved_plan_text(source).is_some() => {
                    return Err(bad_request(format!(
                        "{source} is a saved plan, which only `verify` reads; give its topology"
                    )));
                }
                loaded => loaded?,
            },
            None => read::parse("six.toml", SIX.as_bytes(), &options)?,
        };
        let topology = &mut loaded.topology;
        for impairment in topology.links.iter_mut().map(|link| &mut link.impairment) {
            if let Some(Delay::Fixed(delay)) = self.delay {
                impairment.delay = delay;
            }
            impairment.jitter = self.jitter.unwrap_or(impairment.jitter);
        }
        let settings = &mut topology.settings;
        settings.protect = self.protect.unwrap_or(settings.protect);
        settings.max_depth = self.max_depth.unwrap_or(settings.max_depth);
        settings.igp = if self.no_igp { Some(false) } else { settings.igp };
        settings.failure_messages &= !self.no_failure_messages;
        settings.cut_u_turns &= !self.no_cut_u_turns;
        if settings.protect == Protection::Igp && settings.igp == Some(false) {
            return Err(bad_request("protection by the IGP alone needs the IGP to be on"));
        }
        if let Some(method) = self.balance {
            let mut balance: Balance = settings.balance.unwrap_or_default();
            balance.method = if matches!(method, Method::Paper) {
                BalanceMethod::Paper
            } else {
                BalanceMethod::Network
            };
            settings.balance = (!matches!(method, Method::Off)).then_some(balance);
        }
        if self.probe_interval.is_some() || self.probe_multiplier.is_some() {
            let old = settings.probes.unwrap_or_default();
            let interval = self
                .probe_interval
                .map_or(old.interval_us.into(), |time| (time.as_secs_f64() * 1e6).round() as i64);
            settings.probes = Some(
                Probes::new(interval, self.probe_multiplier.unwrap_or(old.multiplier).into())
                    .map_err(bad_request)?,
            );
        }
        Ok(loaded)
    }
}

fn warn_of(warnings: &[String]) {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

/// What a file describes.
pub(crate) enum Network {
    /// A topology, or one level or area of a database.
    Flat(Box<Loaded>),
    Levels(Box<Together>),
}

impl Network {
    pub(crate) fn topology(&self) -> &Topology {
        match self {
            Self::Flat(loaded) => &loaded.topology,
            Self::Levels(together) => together.topology(),
        }
    }
}

impl Input {
    pub(crate) fn topology(&self) -> Result<Topology> {
        Ok(self.loaded()?.topology)
    }

    pub(crate) fn loaded(&self) -> Result<Loaded> {
        self.overrides.load(Some(&self.file)).map(Self::complete)
    }

    fn complete(mut loaded: Loaded) -> Loaded {
        warn_of(&loaded.warnings);
        loaded.topology.add_default_hosts();
        loaded
    }

    /// Several levels are planned together, unless the command asks for something that only the
    /// controller's planner has: one of its flags, or a failed exit.
    pub(crate) fn network(&self, down: &Parts) -> Result<Network> {
        let loaded = self.overrides.load(Some(&self.file))?;
        let protect = loaded.topology.settings.protect;
        let is_for_controller = !protect.has_repairs()
            || Overrides { protect: None, ..self.overrides.clone() } != Overrides::default()
            || !down.exits.is_empty();
        if loaded.levels.len() < 2 || is_for_controller {
            return Ok(Network::Flat(Self::complete(loaded).into()));
        }
        let together = Together::new(loaded.levels, protect);
        warn_of(&together.warnings());
        Ok(Network::Levels(together.into()))
    }

    pub(crate) fn plan(&self, topology: &Topology) -> Result<Plan> {
        let meter = Meter::new("Planning");
        Planner::new(topology)
            .with_progress(&|more, total| meter.advance(more, total))
            .plan()
            .context(self.file.clone())
    }

    /// The plan, if the file is one that `plan --format json` wrote.
    pub(crate) fn saved_plan(&self) -> Result<Option<Plan>> {
        let Some(text) = saved_plan_text(&self.file) else { return Ok(None) };
        if self.overrides != Overrides::default() {
            return Err(bad_request(format!(
                "{} is a saved plan, which flags cannot change; leave them out, or give its topology",
                self.file
            )));
        }
        Plan::from_json(&text).context(self.file.clone()).map(Some)
    }
}

impl Backend {
    pub(crate) fn apply(self, topology: &mut Topology) {
        for router in &mut topology.routers {
            router.switch =
                (self == Self::Bmv2).then(|| router.switch.take().unwrap_or_else(Switch::default));
        }
    }
}
