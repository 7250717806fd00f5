//! Shortest paths, and the fewest segments that follow them around an obstacle.

mod disjoint;
mod distances;
mod graph;
mod repair;
mod segments;

pub(crate) use disjoint::{Disjoint, Path};
pub(crate) use distances::Distances;
pub(crate) use graph::{Components, Cost, DOWN, Edge, Graph, Obstacle, UNREACHABLE};
pub use repair::{ExitRow, LanCover, Repair, RepairRow, Unprotected};
pub(crate) use repair::{Repairer, RiskGroups};
pub use segments::Segment;
pub(crate) use segments::{SegmentTree, Segments, encode_strict};
