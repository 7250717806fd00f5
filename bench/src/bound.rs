//! The least peak load that any repair could reach, by a linear program.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use sidestep_planner::topology::Topology;

use crate::Bench;

/// For each failed link, over the peak with nothing failed. All links have one capacity.
pub(crate) fn peaks(bench: &Bench, topology: &Topology) -> Result<Vec<f64>> {
    let ends = topology
        .links
        .iter()
        .flat_map(|link| [0, 1].map(|end| (&link.ends[end], &link.ends[1 - end])));
    let lanes: Vec<_> =
        ends.map(|(from, to)| json!([from.router, to.router, from.metric.get()])).collect();
    let demands = topology.demands.iter();
    let demands: Vec<_> = demands
        .map(|it| json!([topology.router_of(it.from), topology.router_of(it.to), it.rate.get()]))
        .collect();
    let network = json!({"routers": topology.routers.len(), "lanes": lanes, "demands": demands});

    let mut python = Command::new(&bench.python);
    python.args(["-c", include_str!("../python/bound.py")]);
    let mut solver = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    serde_json::to_writer(solver.stdin.take().context("no pipe")?, &network)?;
    let output = solver.wait_with_output()?;
    ensure!(output.status.success(), "the solver failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}
