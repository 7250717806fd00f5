//! Talks to a software switch, which forwards in place of XDP.

mod counters;
mod orders;
mod pipeline;
mod reports;

pub(crate) use self::counters::counted_ports;
pub(crate) use self::orders::Orders;
pub use self::pipeline::{Counting, Pipeline, Report, SwitchCounters};
pub(crate) use self::reports::hear;
