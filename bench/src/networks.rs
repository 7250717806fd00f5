//! The topologies and labs that the benchmarks share.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use sidestep_lab::measure::{Experiment, Traffic, Trial};
use sidestep_lab::{Daemon, Fault, Lab, Options, Temporary, is_interrupted};
use sidestep_planner::read;
use sidestep_planner::topology::{LinkId, Node, Topology};
use sidestep_planner::verify::Failures;

use crate::Bench;

pub(crate) const SIX: &str = include_str!("../../examples/six.toml");
const DAY_MS: f64 = 86_400_000.0;

pub(crate) fn parse(toml: &str) -> Result<Topology> {
    Ok(with_hosts(read::parse("bench.toml", toml.as_bytes(), &Default::default())?.topology))
}

pub(crate) fn load(source: &str) -> Result<Topology> {
    Ok(with_hosts(read::load(source, &Default::default())?.topology))
}

fn with_hosts(mut topology: Topology) -> Topology {
    topology.add_default_hosts();
    topology
}

pub(crate) fn link(topology: &Topology, a: &str, b: &str) -> Result<LinkId> {
    let ends = topology.router_named(a).zip(topology.router_named(b));
    ends.and_then(|(a, b)| topology.links_between(a, b).next())
        .with_context(|| format!("no link {a}-{b}"))
}

pub(crate) fn traffic(topology: &Topology, from: &str, to: &str) -> Result<Traffic> {
    match [from, to].map(|name| topology.node_named(name)) {
        [Some(Node::Host(from)), Some(Node::Host(to))] => Ok(Traffic::new(from, to)),
        _ => anyhow::bail!("no hosts {from} and {to}"),
    }
}

/// In milliseconds. A trial that never recovers counts as infinite.
pub(crate) fn outages(trials: &[Trial]) -> Vec<f64> {
    trials.iter().map(|trial| trial.outage_us.map_or(f64::INFINITY, |us| us / 1000.0)).collect()
}

pub(crate) fn cut(
    lab: &Lab,
    traffic: Traffic,
    links: &[LinkId],
    fault: Fault,
    trials: usize,
) -> Result<Vec<f64>> {
    let mut experiment = Experiment::new(traffic, Failures::new(links.to_vec(), Vec::new()));
    (experiment.fault, experiment.trials) = (fault, trials);
    let measurement = lab.measure(&experiment)?;
    ensure!(!is_interrupted(), "interrupted");
    Ok(outages(&measurement.trials))
}

impl Bench {
    pub(crate) fn sndlib(&self, name: &str) -> String {
        self.topohub.join(format!("sndlib/{name}.json")).display().to_string()
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = Options::new(self.sidestep.clone());
        (options.reconverge, options.max_hold_down) = (false, Some(Duration::from_millis(40)));
        options
    }

    /// A lab whose controller does not react.
    pub(crate) fn lab(&self, topology: Topology) -> Result<Temporary> {
        Temporary::new("bench", topology, &self.options())
    }
}

/// A moment, to compare with the times in the daemons' logs.
pub(crate) struct Moment(f64);

impl Moment {
    pub(crate) fn now() -> Self {
        Self(
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64() * 1000.0
                % DAY_MS,
        )
    }

    /// Milliseconds from this moment to the first later event of a kind in an agent's log.
    pub(crate) fn until(&self, lab: &Lab, router: usize, kind: &str) -> Result<f64> {
        let log = std::fs::read_to_string(lab.log_file(Daemon::Agent(router)))?;
        let after = |line: &str| {
            let mut clock = line.get(11..26)?.split(':').map(str::parse::<f64>);
            let seconds = clock.try_fold(0.0, |seconds, part| Some(60.0 * seconds + part.ok()?))?;
            Some((seconds * 1000.0 - self.0).rem_euclid(DAY_MS))
                .filter(|after| *after < DAY_MS / 2.0)
        };
        Ok(log
            .lines()
            .filter(|line| line.contains(&format!("kind={kind:?}")))
            .find_map(after)
            .unwrap_or(f64::INFINITY))
    }
}
