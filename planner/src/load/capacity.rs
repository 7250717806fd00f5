//! Each link's capacity, also where the topology gives none.

use super::{Lane, Overload, Stream, Traffic, link_of, sender_of};
use crate::ir::Plan;
use crate::topology::{LinkId, Topology};

/// Sums of shares are inexact, and a link that is exactly full is not overloaded.
pub(crate) const ROUNDING: f64 = 1e-9;

pub(crate) struct Capacities {
    pub by_link: Vec<f64>,
    /// No link has a capacity, so loads can be compared but nothing is known to overload.
    pub relative: bool,
}

impl Capacities {
    /// A link without a capacity gets the median of the others. If none has one, all get the load
    /// of the busiest under plain equal-cost routing, which balancing does not change.
    pub(crate) fn new(topology: &Topology, plan: &Plan, streams: &[Stream]) -> Self {
        let given = |link: LinkId| {
            Some(topology.links.get(link)?.capacity?.get()).filter(|&capacity| capacity > 0.0)
        };
        let mut known: Vec<f64> = (0..plan.links.len()).filter_map(given).collect();
        known.sort_by(f64::total_cmp);
        let assumed = match known.len() {
            0 => Traffic::unsteered(plan, streams).load.into_iter().reduce(f64::max),
            count => Some(known[(count - 1) / 2]),
        };
        let assumed = assumed.filter(|&capacity| capacity > 0.0).unwrap_or(1.0);
        let by_link = (0..plan.links.len()).map(|link| given(link).unwrap_or(assumed)).collect();
        Self { by_link, relative: known.is_empty() }
    }

    pub(crate) fn of(&self, lane: Lane) -> f64 {
        self.by_link[link_of(lane)]
    }

    /// The highest utilisation.
    pub(crate) fn peak(&self, load: &[f64]) -> f64 {
        load.iter().enumerate().map(|(lane, load)| load / self.of(lane)).fold(0.0, f64::max)
    }

    pub(crate) fn overloads(&self, failure: Option<LinkId>, load: &[f64]) -> Vec<Overload> {
        let overload = |(lane, &load): (Lane, &f64)| {
            let (utilisation, excess) = (load / self.of(lane), load - self.of(lane));
            let overload = Overload {
                failure,
                link: link_of(lane),
                from: sender_of(lane),
                utilisation,
                excess,
            };
            (!self.relative && utilisation > 1.0 + ROUNDING).then_some(overload)
        };
        load.iter().enumerate().filter_map(overload).collect()
    }
}
