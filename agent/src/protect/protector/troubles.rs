//! The errors that last on a protected router, by the work that meets them.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use sidestep_routing::{Protocol, Routing};

use crate::trouble::Trouble;

#[derive(Default)]
pub(super) struct Troubles {
    planning: BTreeMap<Protocol, Trouble>,
    pub dumping: Trouble,
    pub surveying: Trouble,
    pub writing: Trouble,
    pub indexing: Trouble,
    pub adding_routes: Trouble,
    room_for_routes: Trouble,
    room_for_paths: Trouble,
    pub lease: Trouble,
}

impl Troubles {
    pub(super) fn note_planning(&mut self, protocol: Protocol, outcome: Result<()>) {
        let what = format!("cannot plan by the database of {protocol}");
        self.planning.entry(protocol).or_default().note(&what, outcome);
    }

    /// Notes whether BGP's paths, the routes and the routing rules all fit.
    pub(super) fn note_room(&mut self, routing: &Routing, do_rules_fit: bool) {
        let for_routes = match (routing.is_complete(), do_rules_fit) {
            (false, _) => Err(anyhow!("there are more routes than --max-prefixes")),
            (_, false) => Err(anyhow!("there are too many routing rules")),
            _ => Ok(()),
        };
        let for_paths = match routing.has_all_bgp_paths() {
            true => Ok(()),
            false => Err(anyhow!("the feed has more paths than there is room for")),
        };
        self.room_for_paths.note("not all of BGP's routes are protected", for_paths);
        self.room_for_routes.note("no IP route is protected", for_routes);
    }

    /// Those that the router's status lists. The others are only logged.
    pub(super) fn for_status(&self) -> Vec<String> {
        let others = [
            &self.dumping,
            &self.surveying,
            &self.writing,
            &self.adding_routes,
            &self.room_for_routes,
            &self.room_for_paths,
        ];
        self.planning.values().chain(others).filter_map(Trouble::current).map(Into::into).collect()
    }
}
