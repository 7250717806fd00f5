//! Which controller an agent obeys. It is handed the time, as counted from any fixed moment.

use std::time::Duration;

/// A router has no controller once it has not heard from it for this long.
pub const LEASE: Duration = Duration::from_millis(1200);
/// A restarted agent keeps its controller's place this long.
const GRACE: Duration = Duration::from_millis(1500);

/// A controller, as its requests name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    pub election_id: u64,
    /// Set by a standby, which takes a router only from a controller that has gone.
    pub candidate: Option<u64>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("election id {0} is older than {1}")]
    Older(u64, u64),
    #[error("the router has another controller")]
    Taken,
}

#[derive(Debug)]
pub struct Lease {
    election_id: u64,
    /// The holder is unknown after a restart.
    holder: Option<Caller>,
    until: Duration,
}

impl Caller {
    /// From the fields of a request.
    pub fn new(election_id: u64, candidate: u64) -> Self {
        Self { election_id, candidate: Some(candidate).filter(|&number| number != 0) }
    }
}

impl Lease {
    /// `election_id` is the one that was saved, which is 0 if there has never been a controller.
    pub fn new(now: Duration, election_id: u64) -> Self {
        Self { election_id, holder: None, until: if election_id == 0 { now } else { now + GRACE } }
    }

    pub fn election_id(&self) -> u64 {
        self.election_id
    }

    pub fn is_held(&self, now: Duration) -> bool {
        now < self.until
    }

    pub fn claim(&mut self, now: Duration, caller: Caller) -> Result<(), Refusal> {
        let is_returning = self.holder.is_none() && caller.election_id == self.election_id;
        let is_holder = self.holder.is_some_and(|holder| holder.candidate == caller.candidate);
        self.grant(now, caller, is_holder || is_returning || !self.is_held(now))
    }

    /// Admits any request other than a claim. A standby is admitted only if it is still the holder.
    pub fn renew(&mut self, now: Duration, caller: Caller) -> Result<(), Refusal> {
        self.grant(now, caller, self.holder == Some(caller))
    }

    /// Renews the lease for a holder that is known to be alive, although it has sent no request.
    pub fn extend(&mut self, now: Duration) {
        self.until = now + LEASE;
    }

    pub fn release(&mut self, caller: Caller) {
        if self.holder == Some(caller) {
            self.until = Duration::ZERO;
        }
    }

    fn grant(
        &mut self,
        now: Duration,
        caller: Caller,
        admits_standby: bool,
    ) -> Result<(), Refusal> {
        if caller.election_id < self.election_id {
            return Err(Refusal::Older(caller.election_id, self.election_id));
        }
        if caller.candidate.is_some() && !admits_standby {
            return Err(Refusal::Taken);
        }
        (self.election_id, self.holder) = (caller.election_id, Some(caller));
        self.extend(now);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;

    #[test]
    fn a_standby_gets_a_router_only_once_its_controller_is_silent() {
        let (mut lease, first, standby) =
            (Lease::new(START, 0), Caller::new(1, 0), Caller::new(2, 7));
        assert_eq!(lease.claim(START, first), Ok(()));
        assert_eq!(lease.claim(LEASE / 2, standby), Err(Refusal::Taken));
        assert_eq!(lease.renew(LEASE, standby), Err(Refusal::Taken));
        assert_eq!(lease.claim(LEASE, standby), Ok(()));
        assert_eq!(lease.claim(LEASE, Caller::new(2, 8)), Err(Refusal::Taken));
        assert_eq!(lease.renew(LEASE, first), Err(Refusal::Older(1, 2)));
        assert_eq!(lease.claim(LEASE, Caller::new(3, 0)), Ok(()));
    }

    #[test]
    fn a_restarted_agent_waits_for_its_own_controller() {
        let mut lease = Lease::new(START, 2);
        assert_eq!(lease.claim(LEASE, Caller::new(3, 8)), Err(Refusal::Taken));
        assert_eq!(lease.claim(LEASE, Caller::new(2, 7)), Ok(()));
        lease.release(Caller::new(3, 8));
        assert!(lease.is_held(LEASE));
        lease.release(Caller::new(2, 7));
        assert!(!lease.is_held(LEASE));
    }
}
