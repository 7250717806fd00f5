//! Carries out the changes that `sidestep-routing` asks for.

use std::time::Instant;

use anyhow::Result;
use sidestep_api::agent::EventKind;
use sidestep_routing::{Change, OwnKind};

use super::Protector;
use super::stage::Stage;

impl Protector {
    pub(super) fn settle(&mut self, now: Instant) {
        let known = self.routing.neighbours().count();
        let changes = self.routing.settle(now);
        if self.routing.neighbours().count() != known {
            self.doubt_surroundings();
        }
        // A carried route's packets need their labels from the moment that it is there.
        self.maps.follow(&self.routing, self.are_rules_known && self.are_maps_whole);
        let groups = changes.iter().filter(|it| matches!(it, Change::Group(..))).count();
        let has_changed = groups > 0 || changes.iter().any(|it| matches!(it, Change::Entry(..)));
        let is_of_last_resort = |it: &Change| matches!(it, Change::AddRoute(own, _) | Change::RemoveRoute(own) if own.kind >= OwnKind::Guard);
        if changes.iter().any(is_of_last_resort) {
            // Their rules are set with the surroundings.
            self.doubt_surroundings();
        }
        if !changes.is_empty() {
            let outcome =
                changes.into_iter().map(|change| self.apply(change)).fold(Ok(()), Result::and);
            self.troubles.writing.note("not all is protected", outcome);
        }
        let indexed = self.maps.refresh_index(now, &self.routing);
        if indexed.is_err() {
            self.troubles.indexing.note("some routes are looked up slowly", indexed);
        }
        self.mark_avoided_ports();
        if self.stage != Stage::Filling && has_changed {
            self.version += 1;
        }
        if self.stage != Stage::Filling && groups > 0 {
            let detail = format!("version {}: {groups} next-hop groups changed", self.version);
            self.reporter.publish(&self.ports, EventKind::Rules, "", detail);
        }
        if self.routing.next_due(now) != Some(now) {
            self.own_routes
                .remove_leftovers(&self.routing)
                .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        match change {
            Change::Group(id, group) => {
                let relay = group.has_labels().then(|| self.hooks.need_relay(&mut self.maps));
                self.maps.set_group(id, Some(&group)).and(relay.unwrap_or(Ok(())))
            }
            Change::GroupGone(id) => self.maps.set_group(id, None),
            Change::Entry(key, entry) => {
                let is_label = matches!(key, sidestep_routing::kernel::Key::Label(_));
                let relay = is_label.then(|| self.hooks.need_relay(&mut self.maps));
                // Without this route, its packets would be taken for those of another.
                let written =
                    self.maps.set_entry(key, entry).inspect_err(|_| self.are_maps_whole = false);
                written.and(relay.unwrap_or(Ok(())))
            }
            Change::AddRoute(own, route) => {
                self.own_routes.add(own, &route);
                Ok(())
            }
            Change::RemoveRoute(own) => self.own_routes.remove(own),
            Change::Resolve(prefix) => {
                if !self.follower.resolve(prefix) {
                    self.routing.resolve(prefix, Vec::new());
                }
                Ok(())
            }
            Change::KeepNeighbours { ifindex } => {
                self.kernel
                    .numbered(ifindex)
                    .into_iter()
                    .for_each(|it| self.hooks.ledger.keep_neighbours(it));
                Ok(())
            }
        }
    }
}
