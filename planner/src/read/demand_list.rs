//! The demands that a reader has found so far.

use super::error::{Fault, Parsed};
use super::limits::MAX_DEMANDS;
use crate::topology::Demand;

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
