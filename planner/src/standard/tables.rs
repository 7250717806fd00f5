//! Gathers the paths of all areas into one router's tables.

use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::destinations::Destination;
use super::router::Router;
use super::{Neighbour, NextHop, Paths, RouterPaths, ospf};
use crate::Label;
use crate::ir::PortId;

/// A router's prefixes and labels as they are filled in. The first entry for each stays.
#[derive(Default)]
pub(super) struct Tables {
    paths: RouterPaths,
    /// Destinations with equal paths share one value.
    distinct: FxHashSet<Arc<Paths>>,
}

impl Tables {
    pub(super) fn into_paths(self) -> RouterPaths {
        self.paths
    }

    pub(super) fn add_adjacencies(&mut self, router: &Router) {
        for (edge, sid) in router.area.own_adjacency_sids() {
            if let Some(label) = Label::new(sid.label).ok().filter(|it| self.is_free(it)) {
                let paths = self.share(router.across(edge, sid));
                self.paths.labels.insert(label, paths);
            }
        }
    }

    /// FRR floods its LAN adjacency SIDs for IPv6, but leaves them out when it prints its own LSP.
    /// Other routers' repairs use them, so they are taken from the neighbour's description.
    pub(super) fn add_lan_adjacency(&mut self, port: PortId, neighbour: &Neighbour) {
        for label in neighbour.labels.iter().filter_map(|&label| Label::new(label).ok()) {
            if self.is_free(&label) {
                let primaries = vec![NextHop::popping(port)];
                let paths = self.share(Paths { primaries, backups: Vec::new() });
                self.paths.labels.insert(label, paths);
            }
        }
    }

    /// RFC 5302, section 3.3: a route within the area beats one of level 2, and that a leaked one.
    pub(super) fn add_isis_routes(&mut self, routers: &[Router]) {
        for is_leaked in [false, true] {
            for router in routers {
                let destinations =
                    router.area.destinations.iter().filter(|to| to.is_leaked == is_leaked);
                destinations.for_each(|to| self.add_destination(router, to));
            }
        }
    }

    fn add_destination(&mut self, router: &Router, to: &Destination) {
        if self.paths.prefixes.contains_key(&to.net) || self.paths.own_prefixes.contains(&to.net) {
            return;
        }
        let own = router.area.own;
        let label = to.index().and_then(|index| router.area.label_at(own, index));
        if to.exits.iter().any(|exit| exit.router == own) {
            self.add_prefix(to.net, label, None);
        } else if let Some(paths) = router.toward(to) {
            self.add_prefix(to.net, label, Some(paths));
        }
    }

    pub(super) fn add_ospf_routes(&mut self, routers: &[Router]) {
        ospf::plan(routers, |net, label, paths| self.add_prefix(net, label, paths));
    }

    /// A prefix without paths is the router's own.
    fn add_prefix(&mut self, net: IpNet, label: Option<Label>, paths: Option<Paths>) {
        let label = label.filter(|label| self.is_free(label));
        if let Some(paths) = paths {
            let paths = self.share(paths);
            self.paths.labels.extend(label.map(|label| (label, paths.clone())));
            self.paths.prefixes.insert(net, paths);
        } else {
            self.paths.own_prefixes.insert(net);
            self.paths.own_labels.extend(label);
        }
        self.paths.prefix_labels.extend(label.map(|label| (net, label)));
    }

    fn is_free(&self, label: &Label) -> bool {
        !self.paths.labels.contains_key(label) && !self.paths.own_labels.contains(label)
    }

    fn share(&mut self, paths: Paths) -> Arc<Paths> {
        if let Some(known) = self.distinct.get(&paths) {
            return known.clone();
        }
        let paths = Arc::new(paths);
        self.distinct.insert(paths.clone());
        paths
    }
}
