//! Tells of the controller's status and events: over gRPC, as metrics, and in the log.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use sidestep_api::controller::controller_server::{Controller, ControllerServer};
use sidestep_api::controller::{Empty, Event, EventKind, Role, Status};
use sidestep_api::metrics::{Metrics, Value};
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response};

const RECENT_EVENTS: usize = 64;
/// The core counts as stuck after this long, which is more than it takes to plan and verify the
/// largest network.
const STUCK_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) struct Published(Arc<Mutex<Latest>>);

struct Latest {
    status: Status,
    updated: Instant,
    recent: VecDeque<Event>,
    events: broadcast::Sender<Event>,
}

impl Published {
    pub(super) fn new(status: Status) -> Self {
        let events = broadcast::channel(256).0;
        Self(Arc::new(Mutex::new(Latest {
            status,
            updated: Instant::now(),
            recent: VecDeque::new(),
            events,
        })))
    }

    fn latest(&self) -> MutexGuard<'_, Latest> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn routes(&self) -> Routes {
        Routes::new(ControllerServer::new(self.clone()))
    }

    pub(super) fn set_status(&self, status: Status) {
        let mut latest = self.latest();
        (latest.status, latest.updated) = (status, Instant::now());
    }

    pub(super) fn is_current(&self) -> bool {
        self.latest().updated.elapsed() < STUCK_AFTER
    }

    pub(super) fn report(&self, mut event: Event) {
        event.unix_us = sidestep_api::unix_us();
        log(&event);
        let mut latest = self.latest();
        if latest.recent.len() == RECENT_EVENTS {
            latest.recent.pop_front();
        }
        latest.recent.push_back(event.clone());
        // It fails only if nobody is watching.
        _ = latest.events.send(event);
    }

    pub(super) fn metrics(&self) -> Metrics {
        let status = self.latest().status.clone();
        let plan = status.plan.clone().unwrap_or_default();
        let level = |count: usize| Value::Level(count as i64);
        let mut metrics = Metrics::default();
        for (name, help, value) in [
            (
                "active",
                "Whether this controller writes to the routers.",
                Value::Level((status.role() == Role::Active).into()),
            ),
            ("routers", "Routers in the topology.", Value::Level(status.routers.into())),
            (
                "unreached",
                "Agents and switches that cannot be reached.",
                level(status.unreached.len()),
            ),
            (
                "links_down",
                "Links that the routers report as down.",
                level(status.links_down.len()),
            ),
            ("plans", "Plans put in place.", Value::Count(plan.number)),
            ("refusals", "Plans and topologies refused.", Value::Count(status.refusals)),
            (
                "refused",
                "Whether the newest topology or plan is refused.",
                Value::Level((!status.refusal.is_empty()).into()),
            ),
            (
                "rollout_seconds",
                "From its cause until the last plan took over.",
                Value::Measure(plan.elapsed_us as f64 / 1e6),
            ),
        ] {
            metrics.add(&format!("controller_{name}"), help, [(Vec::new(), value)]);
        }
        metrics
    }
}

fn log(event: &Event) {
    let (router, detail) = (Some(&event.router).filter(|name| !name.is_empty()), &event.detail);
    if let Some(plan) = &event.plan {
        let links_down: Vec<_> = plan.links_down.iter().map(|link| link.id).collect();
        let (unreachable, elapsed_ms) = (plan.unreached.len(), plan.elapsed_us / 1000);
        return tracing::info!(
            written = plan.written,
            ?links_down,
            unreachable,
            elapsed_ms,
            "{detail}"
        );
    }
    match event.kind() {
        EventKind::PlanRefused | EventKind::TopologyRefused => tracing::error!(router, "{detail}"),
        EventKind::RouterLost | EventKind::PortDown | EventKind::StoodDown | EventKind::Warning => {
            tracing::warn!(router, "{detail}");
        }
        EventKind::PlanInPlace
        | EventKind::TopologyRead
        | EventKind::TookOver
        | EventKind::Rebalanced
        | EventKind::Unspecified => tracing::info!(router, "{detail}"),
    }
}

#[tonic::async_trait]
impl Controller for Published {
    async fn get_status(&self, _: Request<Empty>) -> tonic::Result<Response<Status>> {
        let latest = self.latest();
        Ok(Response::new(Status { events: latest.recent.clone().into(), ..latest.status.clone() }))
    }

    type WatchStream = Pin<Box<dyn Stream<Item = tonic::Result<Event>> + Send>>;

    async fn watch(&self, _: Request<Empty>) -> tonic::Result<Response<Self::WatchStream>> {
        let latest = self.latest();
        // A slow watcher misses events, and can ask for the status.
        let later = BroadcastStream::new(latest.events.subscribe()).filter_map(Result::ok);
        Ok(Response::new(Box::pin(tokio_stream::iter(latest.recent.clone()).chain(later).map(Ok))))
    }
}
