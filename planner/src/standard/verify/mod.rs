//! Runs the rules of routers beside FRR: for every prefix, with nothing failed and with each link
//! and each LAN failed.

mod network;
mod walk;

use std::collections::BTreeMap;

use ipnet::IpNet;
use rayon::prelude::*;
use serde::Serialize;

pub use self::network::{End, Failure, FailureKind, Network};
use self::walk::{Arrival, Fate, Lost, Walk};
use crate::Progress;
use crate::ir::{PortId, Stack};
use crate::topology::RouterId;
use crate::verify::on_deep_stacks;

/// Faults beyond this many are counted but not traced.
const TRACED_FAULTS: usize = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub prefixes: usize,
    /// A case is a router and a prefix that it forwards.
    pub intact: Tally,
    /// A case is a failure, a router at it, and a prefix that the router sends that way.
    pub links: Tally,
    pub lans: Tally,
    /// The first few.
    pub faults: Vec<Fault>,
}

/// Cases, each by the worst of its branches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// How many failures were tried.
    pub failures: usize,
    pub delivered: u64,
    pub unprotected: u64,
    pub unchecked: u64,
    pub faults: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub kind: FaultKind,
    pub destination: IpNet,
    pub failure: Option<Failure>,
    pub path: Vec<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    Loop,
    /// A router has no rule for the top label, or cannot send so many labels on.
    BadLabel,
    NoRoute,
    /// A router takes the packet for a shorter prefix of its own.
    Misdelivery,
    /// A backup cannot be taken, or leads back to the failure.
    Unrepaired,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hop {
    pub router: RouterId,
    /// As the packet comes.
    pub labels: Stack,
    /// The port that it leaves by.
    pub port: Option<PortId>,
}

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

    /// A packet goes its usual way until it meets a failure, so the walks under that failure start
    /// there, with each label stack that the usual ways bring.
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

impl Report {
    pub fn fault_count(&self) -> u64 {
        self.intact.faults + self.links.faults + self.lans.faults
    }

    fn tally(&mut self, failure: Option<&Failure>) -> &mut Tally {
        match failure.map(|failure| failure.kind) {
            None => &mut self.intact,
            Some(FailureKind::Link) => &mut self.links,
            Some(FailureKind::Lan) => &mut self.lans,
        }
    }

    fn count(&mut self, destination: IpNet, failure: Option<&Failure>, end: Result<Fate, Lost>) {
        let tally = self.tally(failure);
        match end {
            Ok(Fate::Delivered) => tally.delivered += 1,
            Ok(Fate::Unprotected) => tally.unprotected += 1,
            Ok(Fate::Unchecked) => tally.unchecked += 1,
            Err(Lost(kind, mut path)) => {
                tally.faults += 1;
                if self.faults.len() < TRACED_FAULTS {
                    path.reverse();
                    self.faults.push(Fault { kind, destination, failure: failure.cloned(), path });
                }
            }
        }
    }

    fn merge(mut self, other: Self) -> Self {
        self.intact.add(other.intact);
        self.links.add(other.links);
        self.lans.add(other.lans);
        self.faults.extend(other.faults);
        self.faults.truncate(TRACED_FAULTS);
        self
    }
}

impl Tally {
    pub fn cases(&self) -> u64 {
        self.delivered + self.unprotected + self.unchecked + self.faults
    }

    fn add(&mut self, other: Self) {
        self.delivered += other.delivered;
        self.unprotected += other.unprotected;
        self.unchecked += other.unchecked;
        self.faults += other.faults;
    }
}
