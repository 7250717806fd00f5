//! Runs the rule IR itself: every source, destination and equal-cost branch, under failures.

mod baseline;
mod bits;
mod destination;
mod family;
mod hitless;
mod intact;
mod path;
mod prefixes;
mod report;
mod scenario;
mod shares;
mod state;
mod threads;
mod trace;
mod walk;

use rayon::prelude::*;

pub use path::{End, Hop, Path, Way};
#[doc(hidden)]
pub use prefixes::exits_of;
pub use report::{Fault, FaultKind, Report, Stretch, Tally};
pub use scenario::Failures;
pub use shares::Shares;
pub(crate) use threads::on_deep_stacks;
pub(crate) use trace::MOST_PATHS;
pub use trace::{Trace, trace};

use self::destination::Check;
use self::family::Family;
use crate::Progress;
#[doc(inline)]
pub use crate::interpret::{DropReason, Flow};
use crate::ir::Plan;
use crate::paths::Graph;

/// Verifies one plan.
pub struct Verifier<'a> {
    plan: &'a Plan,
    scope: Scope<'a>,
    progress: Progress<'a>,
}

#[derive(Clone, Copy)]
enum Scope<'a> {
    /// The single failures that the plan claims to protect.
    Claimed,
    UpTo {
        failures: usize,
        seed: u64,
    },
    Just(&'a Failures),
}

impl<'a> Verifier<'a> {
    /// Checks every single link, router and SRLG failure that the plan claims to protect.
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, scope: Scope::Claimed, progress: &|_, _| () }
    }

    /// Also checks sets of up to `failures` links and routers, and measures stretch.
    pub fn with_failures(self, failures: usize, seed: u64) -> Self {
        Self { scope: Scope::UpTo { failures, seed }, ..self }
    }

    /// Checks just the network as it is, with these failures.
    pub fn under(self, failures: &'a Failures) -> Self {
        Self { scope: Scope::Just(failures), ..self }
    }

    pub fn with_progress(self, progress: Progress<'a>) -> Self {
        Self { progress, ..self }
    }

    pub fn run(&self) -> Report {
        let plan = &*prefixes::with_every_router_addressed(self.plan);
        let graph = Graph::of(plan);
        let (mut families, suspect) = match self.scope {
            Scope::Claimed => {
                (Family::claimed(plan, &graph), Some(Family::suspect(plan, &graph, None)))
            }
            Scope::UpTo { failures, seed } => {
                let suspect = Family::suspect(plan, &graph, Some(seed));
                (Family::up_to(plan, &graph, failures, seed), Some(suspect))
            }
            Scope::Just(failures) => (vec![Family::just(&graph, failures)], None),
        };
        let failure_rows = families.len();
        families.extend(suspect);
        let has_igp = plan.routers.iter().all(|router| router.ladder.igp);
        let whole_ladder = matches!(self.scope, Scope::UpTo { .. });
        let check = Check { plan, graph: &graph, families: &families, whole_ladder, has_igp };
        let mut report = on_deep_stacks(|| {
            let destinations = prefixes::distinct(plan);
            let one = |(number, &destination)| {
                let report = check.run(number, destination);
                (self.progress)(1, destinations.len() as u64);
                report
            };
            let mut report = destinations
                .par_iter()
                .enumerate()
                .map(one)
                .reduce(|| Report::new(&families), Report::merge);
            hitless::check(plan, &graph, !matches!(self.scope, Scope::Just(_)), &mut report);
            report
        });
        report.suspect = report.rows.split_off(failure_rows).pop();
        report
    }
}
