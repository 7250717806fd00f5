//! Finds the LSP that a neighbour's name stands for.
//!
//! FRR heads an LSP with a hostname and lists neighbours by system id, and only `show isis
//! hostname` joins the two. Without that, the order tells: LSPs are printed by system id.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap};

use rustc_hash::FxHashSet;

use super::lsp::Lsp;
use crate::read::lsdb::model::is_system_id;

/// The search for the best match gives up after looking at this many adjacencies.
const MOST_WORK: usize = 30_000_000;

#[derive(Default)]
pub(super) struct Directory {
    /// The position of each router's LSP, by its stem, hostname or system id.
    routers: HashMap<String, usize>,
    /// For each LSP, the position of its router's LSP. The two differ only for a LAN.
    owners: Vec<usize>,
    /// The position of each LSP, by its router and its pseudonode number.
    lans: HashMap<(usize, u8), usize>,
    ids: HashMap<usize, String>,
    is_in_doubt: bool,
}

impl Directory {
    pub(super) fn of(lsps: &[Lsp], names_by_id: &HashMap<String, String>) -> Self {
        let mut directory = Self::default();
        let mut last = 0;
        for (index, lsp) in lsps.iter().enumerate() {
            if lsp.pseudonode == 0 {
                last = index;
                let names = lsp.hostname.iter().chain([&lsp.stem]);
                directory.routers.extend(names.map(|name| (name.clone(), index)));
            }
            let owner = if lsps[last].stem == lsp.stem { last } else { index };
            directory.owners.push(owner);
            directory.lans.insert((owner, lsp.pseudonode), index);
        }
        directory.match_by_name(lsps, names_by_id);
        directory.match_by_order(lsps);
        directory
    }

    /// Routers that share a hostname take its system ids in order.
    fn match_by_name(&mut self, lsps: &[Lsp], names_by_id: &HashMap<String, String>) {
        let mut ids_by_name = HashMap::<&str, BTreeSet<&str>>::new();
        for (id, name) in names_by_id {
            ids_by_name.entry(name).or_default().insert(id);
        }
        let mut routers_by_name = HashMap::<&str, Vec<usize>>::new();
        for (index, lsp) in lsps.iter().enumerate().filter(|(_, lsp)| lsp.pseudonode == 0) {
            routers_by_name
                .entry(lsp.hostname.as_ref().unwrap_or(&lsp.stem))
                .or_default()
                .push(index);
        }
        let listed = LazyCell::new(|| {
            FxHashSet::from_iter(lsps.iter().flat_map(|lsp| &lsp.neighbours).map(|it| &*it.stem))
        });
        for (name, mut ids) in ids_by_name {
            let only = || self.routers.get(name).map(|&router| vec![router]);
            let Some(routers) = routers_by_name.remove(name).or_else(only) else { continue };
            // The table of hostnames covers all levels, so it may have ids that this level lacks.
            if ids.len() > routers.len() {
                ids.retain(|id| listed.contains(id));
            }
            if ids.len() == routers.len() {
                routers.into_iter().zip(ids).for_each(|(router, id)| self.name(router, id));
            }
        }
    }

    fn name(&mut self, router: usize, id: &str) {
        self.routers.insert(id.into(), router);
        self.ids.insert(router, id.into());
    }

    pub(super) fn find(&self, stem: &str, pseudonode: u8) -> Option<usize> {
        self.lans.get(&(*self.routers.get(stem)?, pseudonode)).copied()
    }

    pub(super) fn owner_of(&self, lsp: usize) -> usize {
        self.owners[lsp]
    }

    pub(super) fn id_of(&self, router: usize) -> Option<String> {
        self.ids.get(&router).cloned()
    }

    pub(super) fn doubts(&self) -> Vec<String> {
        let doubt = "some system ids were matched to hostnames by guess; add the output of \
                     `show isis hostname` to be sure";
        self.is_in_doubt.then(|| doubt.into()).into_iter().collect()
    }

    /// Pairs the routers that have no id with the ids that have no router, in order. Where one
    /// has no partner, leaving it out makes more adjacencies mutual.
    fn match_by_order(&mut self, lsps: &[Lsp]) {
        let stems = lsps.iter().flat_map(|lsp| &lsp.neighbours).map(|it| &*it.stem);
        // Cisco and Junos list a neighbour by its hostname, wherever they know that.
        let found: FxHashSet<_> = stems.clone().filter_map(|it| self.routers.get(it)).collect();
        let unknown = stems.filter(|stem| is_system_id(stem) && !self.routers.contains_key(*stem));
        let ids = Vec::from_iter(unknown.collect::<BTreeSet<_>>());
        let needs_id = |&index: &usize| {
            let lsp = &lsps[index];
            let is_known = self.ids.contains_key(&index) || found.contains(&index);
            lsp.pseudonode == 0 && !is_system_id(&lsp.stem) && !is_known
        };
        let routers: Vec<_> = (0..lsps.len()).filter(needs_id).collect();
        if ids.is_empty() || routers.is_empty() {
            return;
        }
        let claims = Claims::of(self, lsps, &ids);
        let mut sides = [routers, (0..ids.len()).collect()];
        let (mut best, mut work) = (claims.mutual(&sides), 0);
        self.is_in_doubt = sides[0].len() != sides[1].len();
        while best < claims.listed.len() && work < MOST_WORK {
            let mut better = None;
            let lengths = sides.each_ref().map(Vec::len);
            let places = (0..2).flat_map(|side| (0..lengths[side]).map(move |at| (side, at)));
            for (side, place) in places {
                work += claims.listed.len() + lsps.len();
                if work > MOST_WORK {
                    break;
                }
                let left_out = sides[side].remove(place);
                let score = claims.mutual(&sides);
                sides[side].insert(place, left_out);
                if score > best {
                    (best, better) = (score, Some((side, place)));
                }
            }
            let Some((side, place)) = better else { break };
            sides[side].remove(place);
            self.is_in_doubt = true;
        }
        for (&router, &id) in sides[0].iter().zip(&sides[1]) {
            self.name(router, ids[id]);
        }
    }
}

/// Who lists whom. A LAN counts as the router that speaks for it.
struct Claims {
    /// Each is a router and a neighbour that it lists. The unknown ids are numbered after the LSPs.
    listed: Vec<(usize, usize)>,
    lsps: usize,
    ids: usize,
}

impl Claims {
    fn of(directory: &Directory, lsps: &[Lsp], ids: &[&str]) -> Self {
        let mut listed = BTreeSet::new();
        for (index, lsp) in lsps.iter().enumerate() {
            let position = |stem: &str| {
                let unknown = || Some(lsps.len() + ids.binary_search(&stem).ok()?);
                directory.routers.get(stem).copied().or_else(unknown)
            };
            let neighbours = lsp.neighbours.iter().filter_map(|it| position(&it.stem));
            listed.extend(neighbours.map(|to| (directory.owners[index], to)));
        }
        Self { listed: listed.into_iter().collect(), lsps: lsps.len(), ids: ids.len() }
    }

    /// Counts the adjacencies that both ends would list, if these routers had these ids.
    fn mutual(&self, [routers, ids]: &[Vec<usize>; 2]) -> usize {
        let mut router_of: Vec<_> = (0..self.lsps + self.ids).collect();
        routers.iter().zip(ids).for_each(|(&router, &id)| router_of[self.lsps + id] = router);
        let pairs = || self.listed.iter().map(|&(from, to)| (from, router_of[to]));
        let all: FxHashSet<_> = pairs().collect();
        pairs().filter(|&(from, to)| all.contains(&(to, from))).count()
    }
}
