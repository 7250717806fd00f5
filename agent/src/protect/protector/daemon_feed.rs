//! Passes what the routing daemon says on to `sidestep-routing`, and has the daemon asked for more.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Protocol, Routing};

use crate::follow::{Follower, IgpState};
use crate::interfaces::Snapshot;
use crate::protect::preview::adjacencies;

pub(super) struct DaemonFeed {
    follower: Follower,
    /// The neighbours as the daemon last listed them.
    neighbours: BTreeMap<Protocol, Vec<Neighbour>>,
}

impl DaemonFeed {
    pub(super) fn new(follower: Follower) -> Self {
        Self { follower, neighbours: BTreeMap::new() }
    }

    pub(super) fn suspect_change(&self) {
        self.follower.suspect_change();
    }

    /// Asks zebra how it resolves a route. With no zebra, `routing` gets an empty answer at once.
    pub(super) fn resolve(&self, prefix: IpNet, routing: &mut Routing) {
        if !self.follower.resolve(prefix) {
            routing.resolve(prefix, Vec::new());
        }
    }

    pub(super) fn is_news(&self, igp: &IgpState) -> bool {
        igp.databases.is_some() || self.neighbours.get(&igp.protocol) != Some(&igp.neighbours)
    }

    /// Fails if no plan can be made from the database.
    pub(super) fn hear_igp(
        &mut self,
        igp: IgpState,
        routing: &mut Routing,
        kernel: &Snapshot,
    ) -> Result<()> {
        let up = adjacencies(&igp.neighbours, kernel);
        self.neighbours.insert(igp.protocol, igp.neighbours);
        Ok(routing.hear_igp(Instant::now(), igp.protocol, up, igp.databases)?)
    }

    /// The daemon names interfaces, so its adjacencies change when one comes, goes or is renamed.
    pub(super) fn follow_interfaces(
        &self,
        now: Instant,
        routing: &mut Routing,
        before: &Snapshot,
        kernel: &Snapshot,
    ) {
        for (&protocol, neighbours) in &self.neighbours {
            let up = adjacencies(neighbours, kernel);
            if up != adjacencies(neighbours, before) {
                self.follower.suspect_change();
                // The error comes again with the daemon's next report, and is logged then.
                _ = routing.hear_igp(now, protocol, up, None);
            }
        }
    }
}
