//! What a verification of routers beside FRR found.

use ipnet::IpNet;

use super::fault::Fault;
use super::network::{Failure, FailureKind};
use super::walk::{Fate, Lost};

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
    /// The first few faults.
    pub faults: Vec<Fault>,
}

/// Counts of cases. Each case counts as the worst of its branches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// How many failures were tried.
    pub failures: usize,
    pub delivered: u64,
    pub unprotected: u64,
    pub unchecked: u64,
    pub faults: u64,
}

impl Report {
    pub fn fault_count(&self) -> u64 {
        self.intact.faults + self.links.faults + self.lans.faults
    }

    pub(super) fn tally(&mut self, failure: Option<&Failure>) -> &mut Tally {
        match failure.map(|failure| failure.kind) {
            None => &mut self.intact,
            Some(FailureKind::Link) => &mut self.links,
            Some(FailureKind::Lan) => &mut self.lans,
        }
    }

    pub(super) fn count(
        &mut self,
        destination: IpNet,
        failure: Option<&Failure>,
        end: Result<Fate, Lost>,
    ) {
        let tally = self.tally(failure);
        match end {
            Ok(Fate::Delivered) => tally.delivered += 1,
            Ok(Fate::Unprotected) => tally.unprotected += 1,
            Ok(Fate::Unchecked) => tally.unchecked += 1,
            Err(Lost { kind, mut path }) => {
                tally.faults += 1;
                if self.faults.len() < TRACED_FAULTS {
                    path.reverse();
                    self.faults.push(Fault { kind, destination, failure: failure.cloned(), path });
                }
            }
        }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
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
