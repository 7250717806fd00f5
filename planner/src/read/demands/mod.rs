//! Demands that come in a file of their own.

mod matrix;

use std::path::{Path, PathBuf};

use super::error::Parsed;
use super::format::Format;
use super::names::Names;
use super::{MetricSource, Options, foreign};
use crate::topology::{Demand, Topology};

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
