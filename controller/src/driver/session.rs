//! One connection to one device: takes the core's orders, and tells it what happens.

use std::convert::Infallible;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use sidestep_api::Tls;
use sidestep_api::agent::{Event as AgentEvent, EventKind, Feature, LEASE};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tonic::Streaming;

use super::input::Input;
use crate::backend::{Agent, Backend, Leases, Switch};
use crate::core::{Claim, Error, Event, News, Outcome, SessionId, Step, Target};

pub(crate) const RENEW_EVERY: Duration = LEASE.checked_div(4).unwrap();
pub(crate) const OBSERVE_EVERY: Duration = Duration::from_millis(150);

pub(super) enum Order {
    Take(Step),
    Close { release: bool },
}

pub(super) struct Session {
    pub id: SessionId,
    pub target: Target,
    pub tls: Option<Tls>,
    pub inbox: Sender<Input>,
    /// When the core's clock began.
    pub started: Instant,
}

/// The result of a task that runs until the connection fails.
type Ended = Result<Infallible, Error>;

impl Session {
    pub(super) async fn run(self, claim: Option<Claim>, mut orders: UnboundedReceiver<Order>) {
        let (steps, to_take) = unbounded_channel();
        let mut leases = None;
        let until_closed = async {
            loop {
                match orders.recv().await {
                    Some(Order::Take(step)) => _ = steps.send(step),
                    Some(Order::Close { release }) => return release,
                    None => return false,
                }
            }
        };
        let release = tokio::select! {
            release = until_closed => release,
            Err(error) = self.serve(claim, to_take, &mut leases) => return self.tell(News::Ended(error)),
        };
        if release && let (Some(mut leases), Some(claim)) = (leases, claim) {
            // If it fails, the lease runs out by itself.
            _ = tokio::time::timeout(LEASE, leases.renew(claim, true)).await;
        }
    }

    async fn serve(
        &self,
        claim: Option<Claim>,
        steps: UnboundedReceiver<Step>,
        leases: &mut Option<Leases>,
    ) -> Ended {
        let (address, tls) = (&self.target.address, self.tls.as_ref());
        if let (Some(device_id), Some(claim)) = (self.target.device_id, claim) {
            let (switch, closed) =
                Switch::connect(address, tls, device_id, claim.election_id).await?;
            self.tell(News::Connected {
                holding: switch.holding(),
                features: Vec::new(),
                failed: Vec::new(),
            });
            return tokio::select! {
                error = closed => Err(error),
                ended = self.take_steps(switch, steps) => ended,
            };
        }
        let leases = leases.insert(Leases::connect(address, tls).await?);
        let Some(claim) = claim else { return self.observe(leases).await };
        let (agent, features, mut events) = Agent::claim(leases.client(), claim).await?;
        let has_leases = features.contains(&Feature::Leases);
        // The core hears of the connection and of the failed ports together, so that it makes no
        // plan from half of what the agent knows.
        let failed = next(&mut events).await?.failed;
        self.tell(News::Connected { holding: agent.holding(), features, failed: failed.clone() });
        tokio::select! {
            ended = self.take_steps(agent, steps) => ended,
            ended = self.follow(events, failed) => ended,
            ended = self.keep_lease(leases, claim), if has_leases => ended,
        }
    }

    async fn take_steps(
        &self,
        mut backend: impl Backend,
        mut steps: UnboundedReceiver<Step>,
    ) -> Ended {
        while let Some(step) = steps.recv().await {
            let outcome = match step {
                Step::Stage { plan, router, .. } if backend.holds(&plan[router]) => Outcome::Done,
                Step::Stage { plan, router, epoch } => {
                    match backend.stage(&plan[router], epoch).await {
                        Err(Error::Refused(why)) => Outcome::Refused(why),
                        written => Outcome::Staged(written?),
                    }
                }
                Step::Commit(epoch) => backend.commit(epoch).await.map(|()| Outcome::Done)?,
                Step::Settle => backend.settle().await.map(|()| Outcome::Done)?,
                Step::CountBytes { plan, router } => {
                    Outcome::SentBytes(backend.sent_bytes(&plan[router]).await.unwrap_or_default())
                }
            };
            self.tell(News::Finished(outcome, backend.holding()));
        }
        Err(Error::Unreachable("the session is closed".into()))
    }

    async fn follow(&self, mut events: Streaming<AgentEvent>, mut failed: Vec<String>) -> Ended {
        loop {
            let event = next(&mut events).await?;
            if event.what() == EventKind::PortDown {
                self.tell(News::PortDown { interface: event.interface, why: event.detail });
            }
            if failed != event.failed {
                failed = event.failed;
                self.tell(News::Failed(failed.clone()));
            }
        }
    }

    async fn keep_lease(&self, leases: &mut Leases, claim: Claim) -> Ended {
        loop {
            let asked = self.started.elapsed();
            leases.renew(claim, false).await?;
            // Only a standby counts its leases.
            if claim.candidate.is_some() {
                self.tell(News::Renewed(asked));
            }
            tokio::time::sleep(RENEW_EVERY).await;
        }
    }

    async fn observe(&self, leases: &mut Leases) -> Ended {
        loop {
            let (lease, has_leases) = leases.read().await?;
            self.tell(News::Observed { lease, has_leases });
            tokio::time::sleep(OBSERVE_EVERY).await;
        }
    }

    fn tell(&self, news: News) {
        // It fails only while the controller is stopping.
        _ = self.inbox.send(Input::Event(Event::Session(self.id, news)));
    }
}

async fn next(events: &mut Streaming<AgentEvent>) -> Result<AgentEvent, Error> {
    events
        .message()
        .await
        .ok()
        .flatten()
        .ok_or_else(|| Error::Unreachable("the connection closed".into()))
}
