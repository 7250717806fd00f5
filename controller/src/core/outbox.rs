//! Collects the core's actions.

use sidestep_api::controller::{Event as Report, EventKind};

use super::protocol::{Action, Claim, SessionId, Target};

#[derive(Default)]
pub(super) struct Outbox {
    actions: Vec<Action>,
    last_session: SessionId,
}

impl Outbox {
    pub(super) fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub(super) fn open(&mut self, target: &Target, claim: Option<Claim>) -> SessionId {
        self.last_session.0 += 1;
        self.push(Action::Open { session: self.last_session, target: target.clone(), claim });
        self.last_session
    }

    pub(super) fn report(&mut self, kind: EventKind, router: &str, detail: impl ToString) {
        let (router, detail) = (router.into(), detail.to_string());
        self.push(Action::Report(Report {
            kind: kind.into(),
            router,
            detail,
            ..Report::default()
        }));
    }

    pub(super) fn take(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }
}
