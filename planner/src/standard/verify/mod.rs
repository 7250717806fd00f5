//! Runs the rules of routers beside FRR: for every prefix, with nothing failed and with each link
//! and each LAN failed.

mod fault;
mod network;
mod report;
mod walk;

use std::collections::BTreeMap;

use ipnet::IpNet;
use rayon::prelude::*;

pub use self::fault::{Fault, FaultKind, Hop};
pub use self::network::{End, Failure, FailureKind, Network};
pub use self::report::{Report, Tally};
use self::walk::{Arrival, Fate, Walk};
use crate::Progress;

use crate::topology::RouterId;
use crate::verify::on_deep_stacks;

/// The routers that have a rule for one prefix.
#[derive(Default)]
struct Holders {
    sources: Vec<RouterId>,
    has_owner: bool,
}

impl Network {
    pub fn verify(&self, progress: Progress) -> Report {
        let mut prefixes = BTreeMap::<_, Holders>::new();
        for (router, rules) in self.routers().iter().enumerate() {
            for rule in &rules.prefixes {
                let holders = prefixes.entry(rule.prefix).or_default();
                match rules.is_exit(rule) {
                    true => holders.has_owner = true,
                    false => holders.sources.push(router),
                }
            }
        }
        let one = |(&to, holders)| {
            let report = self.verify_prefix(to, holders);
            progress(1, prefixes.len() as u64);
            report
        };
        let mut report =
            on_deep_stacks(|| prefixes.par_iter().map(one).reduce(Report::default, Report::merge));
        report.prefixes = prefixes.len();
        self.failures.iter().for_each(|failure| report.tally(Some(failure)).failures += 1);
        report
    }

    /// A packet follows its usual path until it meets a failure, so the walks under that failure
    /// start there, with each label stack that the usual paths bring.
    fn verify_prefix(&self, to: IpNet, holders: &Holders) -> Report {
        let (mut report, mut intact) = (Report::default(), Walk::new(self, to, holders.has_owner));
        for &source in &holders.sources {
            report.count(to, None, intact.start(&Arrival::unlabelled(source)));
        }
        let mut cases = BTreeMap::<_, Vec<_>>::new();
        for (arrival, port) in &intact.departures {
            for &failure in self.failures_at((arrival.router, *port)) {
                cases.entry((failure, arrival.router)).or_default().push(arrival);
            }
        }
        for ((failure, _), arrivals) in cases {
            let mut walk = intact.under(failure);
            let worst = arrivals
                .into_iter()
                .try_fold(Fate::Delivered, |worst, arrival| Ok(worst.max(walk.start(arrival)?)));
            report.count(to, Some(&self.failures[failure]), worst);
        }
        report
    }
}
