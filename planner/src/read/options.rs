//! How a file is to be read.

use std::path::PathBuf;

use super::metrics::MetricSource;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    pub metric: MetricSource,
    /// A CSV traffic matrix, or a REPETITA or SNDlib file, whose demands replace the topology's.
    pub demands: Option<PathBuf>,
    /// Whether each link gets the delay of a fibre between its routers' positions.
    pub delay_by_distance: bool,
    /// The IS-IS level or the OSPF area to take from a database. Unset means the backbone.
    pub area: Option<String>,
}
