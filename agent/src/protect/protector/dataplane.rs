//! All that the agent writes into the kernel: the maps, the programs' hooks, and routes of its own.

use anyhow::Result;
use sidestep_routing::kernel::Key;
use sidestep_routing::{Change, OwnKind, Routing};

use crate::interfaces::Snapshot;
use crate::protect::hooks::Hooks;
use crate::protect::maps::Maps;
use crate::protect::own_routes::OwnRoutes;

pub(super) struct Dataplane {
    pub maps: Maps,
    pub hooks: Hooks,
    pub own_routes: OwnRoutes,
    /// Whether the maps have the user's routing rules.
    pub has_all_rules: bool,
    /// Whether every write of a route or a label to the maps has succeeded.
    has_all_entries: bool,
}

impl Dataplane {
    pub(super) fn new(maps: Maps, hooks: Hooks, own_routes: OwnRoutes) -> Self {
        Self { maps, hooks, own_routes, has_all_rules: false, has_all_entries: true }
    }

    /// Tells the programs what there is for them to do.
    pub(super) fn follow(&self, routing: &Routing) {
        self.maps.follow(routing, self.has_all_rules && self.has_all_entries);
    }

    pub(super) fn apply(&mut self, change: Change, kernel: &Snapshot) -> Result<()> {
        match change {
            Change::Group(id, group) => {
                let relay = self.need_relay_if(group.has_labels());
                self.maps.set_group(id, Some(&group)).and(relay)
            }
            Change::GroupGone(id) => self.maps.set_group(id, None),
            Change::Entry(key, entry) => {
                let relay = self.need_relay_if(matches!(key, Key::Label(_)));
                let written = self.maps.set_entry(key, entry);
                // Without this route, its packets would be taken for those of another.
                self.has_all_entries &= written.is_ok();
                written.and(relay)
            }
            Change::AddRoute(own, route) => {
                self.own_routes.add(own, &route);
                Ok(())
            }
            Change::RemoveRoute(own) => self.own_routes.remove(own),
            Change::KeepNeighbours { ifindex } => {
                if let Some(interface) = kernel.numbered(ifindex) {
                    self.hooks.ledger.keep_neighbours(interface);
                }
                Ok(())
            }
            // This is a question for the daemon, and writes nothing.
            Change::Resolve(_) => Ok(()),
        }
    }

    fn need_relay_if(&mut self, changes_labels: bool) -> Result<()> {
        if changes_labels { self.hooks.need_relay(&mut self.maps) } else { Ok(()) }
    }
}

pub(super) fn is_of_last_resort(change: &Change) -> bool {
    match change {
        Change::AddRoute(own, _) | Change::RemoveRoute(own) => own.kind >= OwnKind::Guard,
        _ => false,
    }
}
