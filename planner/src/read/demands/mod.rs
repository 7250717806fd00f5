//! Demands that come in a file of their own.

mod matrix;

use std::path::{Path, PathBuf};

use super::error::{Fault, Parsed};
use super::format::Format;
use super::limits::MAX_DEMANDS;
use super::names::Names;
use super::{MetricSource, Options, foreign};
use crate::topology::{Demand, Topology};

/// Collects demands, less the zeros and the diagonal that fill out a matrix.
#[derive(Default)]
pub(super) struct Demands(Vec<Demand>);

impl Demands {
    pub(super) fn add(&mut self, at: usize, demand: Demand) -> Parsed<()> {
        if demand.from == demand.to || demand.rate.get() == 0.0 {
            return Ok(());
        }
        if self.0.len() == MAX_DEMANDS {
            return Err(Fault::new(at, format!("more than {MAX_DEMANDS} demands")));
        }
        self.0.push(demand);
        Ok(())
    }

    pub(super) fn into_vec(self) -> Vec<Demand> {
        self.0
    }
}

/// REPETITA's demands for `X.graph`: `X.demands`, or the first of a numbered series.
pub(super) fn beside(graph: &Path) -> Option<PathBuf> {
    let candidates = ["demands", "0000.demands"].map(|extension| graph.with_extension(extension));
    candidates.into_iter().find(|path| path.is_file())
}

pub(super) fn read(text: &str, topology: &Topology) -> Parsed<Vec<Demand>> {
    let names = Names::of(topology);
    match Format::announced(text) {
        Some(Format::RepetitaDemands) => foreign::repetita_demands(text, topology.routers.len()),
        Some(format @ (Format::Sndlib | Format::Xml)) => {
            let other = format
                .read(text, &Options { metric: MetricSource::Hops, ..Options::default() })?
                .topology;
            let ours = |node| {
                let name = other.name_of(node);
                names.get(name).map_or_else(|| names.node(name, text.find(name).unwrap_or(0)), Ok)
            };
            let translate = |demand: &Demand| {
                Ok(Demand { from: ours(demand.from)?, to: ours(demand.to)?, rate: demand.rate })
            };
            other.demands.iter().map(translate).collect()
        }
        _ => matrix::read(text, &names),
    }
}
