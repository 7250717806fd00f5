//! Shortest paths, and the fewest segments that follow them around an obstacle.

mod components;
mod disjoint;
mod distances;
mod graph;
mod repair;
mod risks;
mod rows;
mod segments;

pub(crate) use components::Components;
pub(crate) use disjoint::{Disjoint, Path};
pub(crate) use distances::Distances;
pub(crate) use graph::{Cost, DOWN, Edge, Graph, Obstacle, UNREACHABLE};
pub use repair::Repair;
pub(crate) use repair::Repairer;
pub use risks::LanCover;
pub(crate) use risks::RiskGroups;
pub use rows::{ExitRow, RepairRow, Unprotected};
pub use segments::Segment;
pub(crate) use segments::{SegmentTree, Segments, encode_strict};
