//! The gRPC service of an agent that has no controller. It only answers questions.

use std::pin::Pin;

use sidestep_api::agent::agent_server::{Agent, AgentServer};
use sidestep_api::agent::{
    ClaimRequest, CommitRequest, Empty, Event, Lease, RenewRequest, Rules, SettleRequest,
    StageRequest, Status, Version,
};
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response};

use super::shared::Shared;
use crate::reply::{Reply, internal};
use crate::server::FEATURES;

pub(super) fn routes(protector: Shared) -> Routes {
    Routes::new(AgentServer::new(protector))
}

fn refuse<T>() -> Reply<T> {
    Err(tonic::Status::failed_precondition(
        "this agent protects the kernel's routes, and takes no controller",
    ))
}

#[tonic::async_trait]
impl Agent for Shared {
    async fn claim(&self, _: Request<ClaimRequest>) -> Reply<Rules> {
        refuse()
    }

    async fn stage(&self, _: Request<StageRequest>) -> Reply<Version> {
        refuse()
    }

    async fn commit(&self, _: Request<CommitRequest>) -> Reply<Version> {
        refuse()
    }

    async fn settle(&self, _: Request<SettleRequest>) -> Reply<Version> {
        refuse()
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<Empty> {
        if request.get_ref().release { Ok(Response::new(Empty {})) } else { refuse() }
    }

    async fn get_lease(&self, _: Request<Empty>) -> Reply<Lease> {
        Ok(Response::new(Lease::default()))
    }

    async fn get_rules(&self, _: Request<Empty>) -> Reply<Rules> {
        let (version, rules) = self.lock().rules();
        let rules = rules.as_ref().map(serde_json::to_vec).transpose().map_err(internal)?;
        let rules = rules.unwrap_or_default();
        let features = FEATURES.map(i32::from).into();
        Ok(Response::new(Rules { rules, epoch: 0, settled: true, version, features }))
    }

    async fn get_status(&self, _: Request<Empty>) -> Reply<Status> {
        self.lock().status().map(Response::new).map_err(internal)
    }

    type WatchStream = Pin<Box<dyn Stream<Item = tonic::Result<Event>> + Send>>;

    async fn watch(&self, _: Request<Empty>) -> Reply<Self::WatchStream> {
        Ok(Response::new(Box::pin(self.lock().watch().map(Ok))))
    }
}
