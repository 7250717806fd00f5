//! Link loads before and after each failure, from the rule IR itself.

mod capacity;
mod demands;
mod lanes;
mod traffic;

use rayon::prelude::*;

pub(crate) use self::capacity::{Capacities, ROUNDING};
pub(crate) use self::demands::{Demands, Stream};
pub(crate) use self::lanes::{Lane, lane, lanes_of, link_of, sender_of};
pub(crate) use self::traffic::{Parcel, Traffic, Walk, plain};
use crate::ir::Plan;
use crate::topology::{LinkId, Topology};

/// Rates are in bits a second. Of a link's two, the first leaves its first router.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Loads {
    /// Each link's capacity. Where the topology gives none, this is the one that was assumed.
    pub capacities: Vec<f64>,
    /// No link has a capacity. A utilisation of 1 is then the load of the busiest link under plain
    /// equal-cost routing, and nothing counts as overloaded.
    pub relative: bool,
    /// With nothing failed.
    pub baseline: LoadCase,
    /// By failed link.
    pub failures: Vec<LoadCase>,
    /// The demands that were left out, and why.
    pub warnings: Vec<String>,
}

/// The network with nothing failed, or with one link failed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LoadCase {
    /// The highest utilisation of any link direction.
    pub peak: f64,
    /// The traffic that does not arrive.
    pub cut_off: f64,
    pub overloads: Vec<Overload>,
    /// The loads that differ from the baseline's. The baseline lists those that are not zero.
    changed: Vec<(Lane, f64)>,
}

/// A link direction that is offered more than its capacity.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Overload {
    /// The link whose failure it follows, if any.
    pub failure: Option<LinkId>,
    pub link: LinkId,
    /// The end that sends: a position in the link's `ends`.
    pub from: usize,
    pub utilisation: f64,
    /// Bits a second beyond the capacity.
    pub excess: f64,
}

/// Runs the topology's demands through a plan that was made for it.
pub fn loads(topology: &Topology, plan: &Plan) -> Loads {
    let Demands { streams, unaddressed } = Demands::of(topology);
    let capacities = Capacities::new(topology, plan, &streams);
    let traffic = Traffic::new(plan, &streams, &[]);
    let case = |failure, load: &[f64], cut_off, before: &[f64]| LoadCase {
        peak: capacities.peak(load),
        cut_off,
        overloads: capacities.overloads(failure, load),
        changed: load.iter().copied().enumerate().filter(|&(at, now)| now != before[at]).collect(),
    };
    let baseline = case(None, &traffic.load, traffic.lost, &vec![0.0; traffic.load.len()]);
    let failed = |link| {
        let after = traffic.after(link);
        case(Some(link), &after.load, after.lost, &traffic.load)
    };
    let failures = (0..plan.links.len()).into_par_iter().map(failed).collect();
    let warning = |(router, rate): (usize, f64)| {
        let name = &topology.routers[router].name;
        format!(
            "demands of {rate} bit/s end at router {name:?}, which has no prefix, and are left \
             out; give it a host or a prefix"
        )
    };
    let warnings = unaddressed.into_iter().map(warning).collect();
    let Capacities { by_link, relative } = capacities;
    Loads { capacities: by_link, relative, baseline, failures, warnings }
}

impl Loads {
    /// Each link's load in both directions, with nothing failed or with one link failed.
    pub fn rates(&self, failure: Option<LinkId>) -> Vec<[f64; 2]> {
        let mut rates = vec![[0.0; 2]; self.capacities.len()];
        let failure = failure.and_then(|link| self.failures.get(link));
        for &(lane, rate) in [&self.baseline].into_iter().chain(failure).flat_map(|c| &c.changed) {
            rates[link_of(lane)][sender_of(lane)] = rate;
        }
        rates
    }

    /// [`Self::rates`], as parts of each link's capacity.
    pub fn utilisations(&self, failure: Option<LinkId>) -> Vec<[f64; 2]> {
        let links = self.rates(failure).into_iter().zip(&self.capacities);
        links.map(|(rates, capacity)| rates.map(|rate| rate / capacity)).collect()
    }
}
