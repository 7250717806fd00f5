//! Answers an operator's questions, alike under a controller and where the kernel forwards.

pub(crate) mod coverage;
mod drill;
pub(crate) mod planned;
pub(crate) mod route;

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_api::agent::Status;
use sidestep_api::operator::operator_server::{Operator, OperatorServer};
use sidestep_api::operator::{
    Coverage, CoverageRequest, DrillReport, DrillRequest, Failure, Failures, FailuresRequest,
    Route, RouteRequest,
};
use sidestep_routing::Unprotected;
use tonic::service::Routes;
use tonic::{Request, Response};

use self::coverage::{Class, Samples};
use crate::ports::Ports;
use crate::reply::{Reply, internal};

/// A router of either kind.
pub(crate) trait Inspected {
    fn name(&self) -> String;
    fn ports(&self) -> &Ports;
    /// `table` is 0 for the usual one.
    fn route(&self, address: IpAddr, table: u32) -> Result<Route>;
    fn classes(&self) -> Vec<Class>;
    fn list_unprotected(&self, note: &mut dyn FnMut(IpNet, Unprotected));
    /// How many routes have a backup for this port.
    fn repairable_on(&self, port: u8) -> u64;
    fn failures(&mut self) -> Vec<Failure>;
}

/// A router of either kind, for the tasks that take turns at it.
pub(crate) trait SharedRouter: Clone + Send + Sync + 'static {
    fn inspect<T>(&self, question: impl FnOnce(&mut dyn Inspected) -> T) -> T;
    /// It reads the packet counters afresh.
    fn status(&self) -> impl Future<Output = Result<Status>> + Send;
}

struct Server<R>(R);

pub(crate) fn add_to(routes: Routes, router: impl SharedRouter) -> Routes {
    routes.add_service(OperatorServer::new(Server(router)))
}

#[tonic::async_trait]
impl<R: SharedRouter> Operator for Server<R> {
    async fn get_route(&self, request: Request<RouteRequest>) -> Reply<Route> {
        let RouteRequest { address, table } = request.into_inner();
        let invalid = |why: String| tonic::Status::invalid_argument(why);
        let parsed = address.parse().map_err(|_| invalid("that is no IP address".into()))?;
        let (router, route) = self.0.inspect(|it| (it.name(), it.route(parsed, table)));
        let route = route.map_err(|error| invalid(format!("{error:#}")))?;
        Ok(Response::new(Route { router, address, ..route }))
    }

    async fn get_coverage(&self, request: Request<CoverageRequest>) -> Reply<Coverage> {
        let mut samples = Samples::new(request.get_ref().most_prefixes as usize);
        let coverage = self.0.inspect(|router| {
            let coverage = coverage::sum(router.name(), router.classes());
            if request.get_ref().most_prefixes > 0 && !coverage.reasons.is_empty() {
                router.list_unprotected(&mut |prefix, reason| samples.note(prefix, reason));
            }
            coverage
        });
        // Writing a million prefixes out would hold up the routes.
        let listed = tokio::task::spawn_blocking(|| samples.add_to(coverage)).await;
        listed.map(Response::new).map_err(internal)
    }

    async fn get_failures(&self, _: Request<FailuresRequest>) -> Reply<Failures> {
        let router = self.0.status().await.map_err(internal)?.router;
        Ok(Response::new(Failures { router, failures: self.0.inspect(|it| it.failures()) }))
    }

    async fn drill(&self, request: Request<DrillRequest>) -> Reply<DrillReport> {
        drill::run(&self.0, request.into_inner()).await.map(Response::new)
    }
}
