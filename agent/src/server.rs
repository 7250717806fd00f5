//! The gRPC service, by which a controller is the source of the rules.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::Context;
use sidestep_api::agent::agent_server::{Agent, AgentServer};
use sidestep_api::agent::{
    self as api, ClaimRequest, CommitRequest, Empty, Event, Feature, MAX_MESSAGE, RenewRequest,
    Rules, SettleRequest, StageRequest, Status, Version,
};
use sidestep_api::lease::{Caller, Lease, Refusal};
use sidestep_linux::since_boot;
use sidestep_planner::ids::Epoch;
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Code, Request, Response};

use crate::operator::SharedRouter;
use crate::reply::{Reply, internal};
use crate::router::{Shared, Update};
use crate::store::OutOfStep;

pub(crate) const FEATURES: [Feature; 4] =
    [Feature::Leases, Feature::LearnsLinks, Feature::LansAndExits, Feature::Hitless];

struct Server {
    router: Shared,
    controller: Mutex<Controller>,
}

struct Controller {
    lease: Lease,
    /// A controller of the first release does not renew its lease. It counts as alive for as long
    /// as the stream that it opens after its claim.
    awaits_stream: bool,
    stream: Weak<()>,
}

pub(crate) fn routes(router: Shared) -> Routes {
    let lease = Lease::new(since_boot(), router.lock().store().election_id());
    let controller = Mutex::new(Controller { lease, awaits_stream: false, stream: Weak::new() });
    Routes::new(
        AgentServer::new(Server { router, controller }).max_decoding_message_size(MAX_MESSAGE),
    )
}

fn refused(error: impl Into<anyhow::Error>) -> tonic::Status {
    let error = error.into();
    let code = if error.is::<OutOfStep>() { Code::Aborted } else { Code::FailedPrecondition };
    tonic::Status::new(code, format!("{error:#}"))
}

impl Server {
    fn controller(&self) -> MutexGuard<'_, Controller> {
        let mut controller = self.controller.lock().unwrap_or_else(PoisonError::into_inner);
        if controller.stream.strong_count() > 0 {
            controller.lease.extend(since_boot());
        }
        controller
    }

    fn admit(&self, caller: Caller, granted: Result<(), Refusal>) -> tonic::Result<()> {
        granted.map_err(|refusal| tonic::Status::permission_denied(refusal.to_string()))?;
        self.router.lock().raise_election_id(caller.election_id);
        Ok(())
    }

    fn renew_lease(&self, caller: Caller) -> tonic::Result<()> {
        let granted = self.controller().lease.renew(since_boot(), caller);
        self.admit(caller, granted)
    }

    fn apply(
        &self,
        caller: Caller,
        read: impl FnOnce() -> anyhow::Result<Update>,
    ) -> Reply<Version> {
        self.renew_lease(caller)?;
        let applied = read().and_then(|update| self.router.lock().apply(update));
        // The controller's renewals had to wait for this work, so its lease is extended.
        self.controller().lease.extend(since_boot());
        applied.map_err(refused)?;
        Ok(Response::new(Version { version: self.router.lock().store().version() }))
    }

    fn rules(&self) -> Reply<Rules> {
        let router = self.router.lock();
        let store = router.store();
        let running = store.running().map(|rules| serde_json::to_vec(&rules.ir));
        Ok(Response::new(Rules {
            rules: running.transpose().map_err(internal)?.unwrap_or_default(),
            epoch: store.ingress_epoch().into(),
            settled: store.is_settled(),
            version: store.version(),
            features: FEATURES.map(i32::from).into(),
        }))
    }
}

#[tonic::async_trait]
impl Agent for Server {
    async fn claim(&self, request: Request<ClaimRequest>) -> Reply<Rules> {
        let ClaimRequest { election_id, candidate, renews } = request.into_inner();
        let caller = Caller::new(election_id, candidate);
        let granted = self.controller().lease.claim(since_boot(), caller);
        self.admit(caller, granted)?;
        let mut controller = self.controller();
        controller.awaits_stream = !renews;
        controller.stream = Weak::new();
        self.rules()
    }

    async fn stage(&self, request: Request<StageRequest>) -> Reply<Version> {
        let StageRequest { election_id, candidate, epoch, base, delta } = request.into_inner();
        self.apply(Caller::new(election_id, candidate), || {
            let delta = serde_json::from_slice(&delta).context("the rules cannot be read")?;
            Ok(Update::Stage { epoch: Epoch::try_from(epoch)?, base, delta })
        })
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<Version> {
        let CommitRequest { election_id, candidate, epoch } = request.into_inner();
        self.apply(Caller::new(election_id, candidate), || {
            Ok(Update::Commit(Epoch::try_from(epoch)?))
        })
    }

    async fn settle(&self, request: Request<SettleRequest>) -> Reply<Version> {
        let SettleRequest { election_id, candidate } = request.into_inner();
        self.apply(Caller::new(election_id, candidate), || Ok(Update::Settle))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<Empty> {
        let RenewRequest { election_id, candidate, release } = request.into_inner();
        let caller = Caller::new(election_id, candidate);
        if release {
            self.controller().lease.release(caller);
        } else {
            self.renew_lease(caller)?;
        }
        Ok(Response::new(Empty {}))
    }

    async fn get_lease(&self, _: Request<Empty>) -> Reply<api::Lease> {
        let lease = &self.controller().lease;
        let election_id = lease.election_id();
        let has_controller = lease.is_held(since_boot());
        Ok(Response::new(api::Lease { election_id, has_controller }))
    }

    async fn get_rules(&self, _: Request<Empty>) -> Reply<Rules> {
        self.rules()
    }

    async fn get_status(&self, _: Request<Empty>) -> Reply<Status> {
        self.router.status().await.map(Response::new).map_err(internal)
    }

    type WatchStream = Pin<Box<dyn Stream<Item = tonic::Result<Event>> + Send>>;

    async fn watch(&self, _: Request<Empty>) -> Reply<Self::WatchStream> {
        let is_open = Arc::new(());
        let mut controller = self.controller();
        if std::mem::take(&mut controller.awaits_stream) && controller.lease.is_held(since_boot()) {
            controller.stream = Arc::downgrade(&is_open);
        }
        let events = self.router.lock().watch();
        Ok(Response::new(Box::pin(events.map(move |event| {
            let _lives_with_the_stream = &is_open;
            Ok(event)
        }))))
    }
}
