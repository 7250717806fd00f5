//! What the controller knows of one device, and its session with it.

use std::sync::Arc;
use std::time::Duration;

use sidestep_api::agent::{Feature, LEASE, Lease};
use sidestep_api::controller::EventKind;
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::ir::RouterRules;

use super::outbox::Outbox;
use super::protocol::{Action, Claim, Error, Holding, SessionId, Step, Target, Time};

const FIRST_RETRY: Duration = Duration::from_millis(20);
/// The longest pause between attempts is well inside the time for which a restarted agent keeps its
/// controller's place.
const LAST_RETRY: Duration = Duration::from_millis(500);
/// A plan waits this long for a new router's state, so as to change no more than it must.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
/// We give a lease up this long before the agent does, since the two clocks may run at different
/// rates.
const LEASE_MARGIN: Duration = Duration::from_millis(100);

pub(super) struct Device {
    pub target: Target,
    pub router: RouterIndex,
    session: Session,
    retry_after: Duration,
    /// What it last held. That stands while it cannot be reached.
    pub holding: Holding,
    /// The names of its failed ports, as it last reported them. They stand likewise.
    pub failed: Vec<String>,
    pub features: Vec<Feature>,
    /// Whether both its epochs are known to have the rules of `holding`.
    is_certain: bool,
    /// Whether it has seen a rollout through since it connected.
    pub is_in_step: bool,
    /// The last error, which is reported once.
    pub trouble: Option<String>,
    /// Until when a plan waits for it to connect. `None` once it has, or if it is known to be away.
    pub awaited_until: Option<Time>,
    /// When we sent the last request that renewed our lease.
    renewed: Option<Time>,
    pub observed: Option<Observation>,
    /// When it refused our claim. It is only watched from then on, until it has no controller.
    pub refused_at: Option<Time>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Observation {
    pub at: Time,
    pub lease: Lease,
    pub has_leases: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Session {
    Closed { until: Time },
    Observing(SessionId),
    Claiming { id: SessionId, since: Time },
    Claimed { id: SessionId, since: Time, is_busy: bool },
}

impl Device {
    pub(super) fn new(now: Time, target: Target, router: RouterIndex) -> Self {
        Self {
            target,
            router,
            session: Session::Closed { until: now },
            retry_after: FIRST_RETRY,
            holding: Holding::default(),
            failed: Vec::new(),
            features: Vec::new(),
            is_certain: false,
            is_in_step: false,
            trouble: None,
            awaited_until: Some(now + FIRST_CONTACT),
            renewed: None,
            observed: None,
            refused_at: None,
        }
    }

    pub(super) fn session(&self) -> Option<SessionId> {
        match self.session {
            Session::Closed { .. } => None,
            Session::Observing(id) | Session::Claiming { id, .. } | Session::Claimed { id, .. } => {
                Some(id)
            }
        }
    }

    pub(super) fn is_reached(&self) -> bool {
        matches!(self.session, Session::Claimed { .. })
    }

    /// Whether it has given us a lease, or may yet.
    pub(super) fn may_grant_lease(&self) -> bool {
        match self.session {
            Session::Claimed { .. } => self.features.contains(&Feature::Leases),
            Session::Claiming { .. } => self.awaited_until.is_some(),
            Session::Closed { .. } | Session::Observing(_) => {
                self.awaited_until.is_some() && self.trouble.is_none()
            }
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        matches!(self.session, Session::Claimed { is_busy: true, .. })
    }

    pub(super) fn holds_lease(&self, now: Time) -> bool {
        let has_leases = self.features.contains(&Feature::Leases);
        has_leases && self.renewed.is_some_and(|renewed| now + LEASE_MARGIN < renewed + LEASE)
    }

    pub(super) fn rules(&self) -> Option<&Arc<RouterRules>> {
        self.holding.rules.as_ref()
    }

    /// The rules that it applies to packets of both epochs. `None` if it was lost in the midst of a
    /// change.
    pub(super) fn certain_rules(&self) -> Option<&Arc<RouterRules>> {
        self.rules().filter(|_| self.is_certain)
    }

    pub(super) fn reopens_at(&self) -> Option<Time> {
        if let Session::Closed { until } = self.session { Some(until) } else { None }
    }

    /// Opens a session if one is due: with this claim, or else to observe.
    pub(super) fn keep_open(&mut self, now: Time, claim: Option<Claim>, outbox: &mut Outbox) {
        let claim = claim.filter(|_| self.refused_at.is_none());
        if self.reopens_at().is_none_or(|due| now < due) {
            return;
        }
        let id = outbox.open(&self.target, claim);
        self.session = if claim.is_some() {
            Session::Claiming { id, since: now }
        } else {
            Session::Observing(id)
        };
    }

    pub(super) fn connect(
        &mut self,
        holding: Holding,
        features: Vec<Feature>,
        failed: Vec<String>,
    ) {
        let Session::Claiming { id, since } = self.session else { return };
        self.session = Session::Claimed { id, since, is_busy: false };
        self.features = features;
        self.failed = failed;
        self.trouble = None;
        self.awaited_until = None;
        self.renewed = Some(since);
        self.is_in_step = false;
        self.finish(holding);
    }

    pub(super) fn renew(&mut self, asked: Time) {
        self.renewed = self.renewed.max(Some(asked));
    }

    pub(super) fn take(&mut self, step: Step, outbox: &mut Outbox) {
        let Session::Claimed { id, is_busy, .. } = &mut self.session else { return };
        *is_busy = true;
        // If the answer is lost, nobody knows whether the rules were staged.
        self.is_certain &= !matches!(step, Step::Stage { .. });
        outbox.push(Action::Take(*id, step));
    }

    pub(super) fn finish(&mut self, holding: Holding) {
        if let Session::Claimed { is_busy, .. } = &mut self.session {
            *is_busy = false;
        }
        self.is_certain = holding.is_settled;
        self.holding = holding;
    }

    pub(super) fn lose(&mut self, now: Time, error: &Error, outbox: &mut Outbox) {
        let trouble = error.to_string();
        if self.trouble.as_ref() != Some(&trouble) {
            let address = self.target.address.to_string();
            let detail = if trouble.contains(&address) {
                trouble.clone()
            } else {
                format!("{address}: {trouble}")
            };
            outbox.report(EventKind::RouterLost, &self.target.router, detail);
        }
        self.trouble = Some(trouble);
        let has_lasted =
            matches!(self.session, Session::Claimed { since, .. } if now > since + LAST_RETRY);
        self.retry_after =
            if has_lasted { FIRST_RETRY } else { (2 * self.retry_after).min(LAST_RETRY) };
        if matches!(error, Error::Superseded(_)) {
            self.renewed = None;
            self.is_certain = false;
            self.refused_at = Some(now);
        }
        self.close(now + self.retry_after, outbox);
    }

    /// Reconnects, to claim the device with a new election id. No plan is made until it has
    /// answered, or has had time to.
    pub(super) fn claim_again(&mut self, now: Time, outbox: &mut Outbox) {
        self.awaited_until = self.session().map(|_| now + FIRST_CONTACT);
        (self.refused_at, self.trouble) = (None, None);
        self.close(now, outbox);
    }

    /// Another controller may write to it from now on, so nothing that we know of it holds.
    pub(super) fn start_over(&mut self, now: Time, outbox: &mut Outbox) {
        if let Some(session) = self.session() {
            outbox.push(Action::Close { session, release: true });
        }
        let trouble = self.trouble.take();
        *self = Self { trouble, ..Self::new(now, self.target.clone(), self.router) };
    }

    /// Ends the session without giving the lease up. The next one opens at `until`.
    pub(super) fn close(&mut self, until: Time, outbox: &mut Outbox) {
        if let Some(session) = self.session() {
            outbox.push(Action::Close { session, release: false });
        }
        (self.session, self.observed) = (Session::Closed { until }, None);
    }
}
