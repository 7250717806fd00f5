//! What has become of the topologies and plans that this controller was given.

use sidestep_api::controller::{Event as Report, EventKind, Plan};

use super::outbox::Outbox;
use super::protocol::Action;

#[derive(Default)]
pub(super) struct Record {
    pub in_place: Option<Plan>,
    /// This refusal stands until another topology is in place, whatever becomes of plans for the
    /// old one.
    topology_refusal: Option<String>,
    plan_refusal: Option<String>,
    pub refusals: u64,
}

impl Record {
    pub(super) fn refusal(&self) -> Option<String> {
        self.topology_refusal.clone().or_else(|| self.plan_refusal.clone())
    }

    /// Gives the plan its number.
    pub(super) fn put_in_place(
        &mut self,
        mut plan: Plan,
        is_new_topology: bool,
        outbox: &mut Outbox,
    ) {
        plan.number = self.in_place.as_ref().map_or(0, |last| last.number) + 1;
        let (kind, detail) = (EventKind::PlanInPlace.into(), "the plan is in place".into());
        outbox.push(Action::Report(Report {
            kind,
            detail,
            plan: Some(plan.clone()),
            ..Report::default()
        }));
        (self.in_place, self.plan_refusal) = (Some(plan), None);
        if is_new_topology {
            self.topology_refusal = None;
        }
    }

    pub(super) fn refuse_plan(&mut self, router: &str, why: &str, outbox: &mut Outbox) {
        let refusal = self.plan_refusal.insert(format!("the plan is refused whole: {why}"));
        outbox.report(EventKind::PlanRefused, router, refusal);
        self.refusals += 1;
    }

    pub(super) fn refuse_topology(&mut self, why: &str, outbox: &mut Outbox) {
        let refusal = format!("the topology is refused, and the running plan stays: {why}");
        outbox.report(EventKind::TopologyRefused, "", self.topology_refusal.insert(refusal));
        self.refusals += 1;
    }
}
