//! Collects what a lab's routers announce.

use std::time::Duration;

use anyhow::Result;
use sidestep_api::agent::{self as api, Empty, Event};
use sidestep_planner::topology::RouterId;
use tokio::runtime::Runtime;
use tonic::Streaming;

use crate::Lab;

/// Events wait in the sockets until they are asked for, so listening takes no time from a trial.
pub struct Events {
    streams: Vec<Streaming<Event>>,
    runtime: Runtime,
}

impl Lab {
    pub fn events(&self, routers: impl IntoIterator<Item = RouterId>) -> Result<Events> {
        let runtime = sidestep_api::runtime()?;
        let open = async |router| {
            let mut client = api::connect(&self.agent_address(router), None).await?;
            Ok(client.watch(Empty {}).await?.into_inner())
        };
        let streams = routers.into_iter().map(|router| runtime.block_on(open(router)));
        Ok(Events { streams: streams.collect::<Result<_>>()?, runtime })
    }
}

impl Events {
    /// For each router, its next event that is wanted, or `None` if it has none within `patience`.
    pub fn next_of_each(
        &mut self,
        patience: Duration,
        is_wanted: impl Fn(&Event) -> bool,
    ) -> Vec<Option<Event>> {
        let next = async |stream: &mut Streaming<Event>| loop {
            let event = tokio::time::timeout(patience, stream.message()).await.ok()?.ok()??;
            if is_wanted(&event) {
                return Some(event);
            }
        };
        self.streams.iter_mut().map(|stream| self.runtime.block_on(next(stream))).collect()
    }
}
