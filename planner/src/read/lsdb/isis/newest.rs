//! Makes one database of each level, from listings that may repeat its LSPs.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};

use super::lsp::{Listing, Lsp};
use crate::read::lsdb::model::Scope;

/// We assume that no more routers than this share the start of a hostname.
const MOST_NAMESAKES_COMPARED: usize = 64;

/// The LSPs are in the order of the text, each router's before those of its LANs.
pub(super) fn levels(listings: Vec<Listing>) -> Vec<(Scope, Vec<Lsp>)> {
    let (mut levels, mut positions) = (Vec::<(Scope, Level)>::new(), HashMap::new());
    // A brief listing may be newer, but it says nothing of the network.
    let is_detailed =
        |it: &Listing| it.fragments.iter().any(|lsp| lsp.details > 0 || lsp.is_purged);
    for listing in listings {
        let key = (listing.scope.instance.clone(), listing.scope.number);
        let position = *positions.entry(key).or_insert_with(|| {
            levels.push((listing.scope.clone(), Level::default()));
            levels.len() - 1
        });
        if is_detailed(&listing) {
            levels[position].1.add(listing.fragments);
        }
    }
    levels.into_iter().map(|(scope, level)| (scope, level.into_lsps())).collect()
}

/// An LSP's id, with a number in place of its router's name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LspId {
    router: usize,
    pseudonode: u8,
    fragment: u8,
}

#[derive(Default)]
struct Level {
    /// The routers that have each stem. Hostnames need not differ, and may be cut short.
    namesakes: HashMap<String, Vec<usize>>,
    /// The whole hostname of each router, if its LSP has one.
    hostnames: Vec<Option<String>>,
    /// The newest copy of each.
    fragments: BTreeMap<LspId, Lsp>,
}

impl Level {
    fn add(&mut self, fragments: Vec<Lsp>) {
        let mut seen = HashMap::<String, usize>::new();
        let mut last: Option<(String, LspId)> = None;
        for lsp in fragments {
            // A router's fragments and LANs follow it, in rising order.
            let follows = |(stem, id): &(String, LspId)| {
                *stem == lsp.stem && (id.pseudonode, id.fragment) < (lsp.pseudonode, lsp.fragment)
            };
            let router = match last.take().filter(follows) {
                Some((_, id)) => id.router,
                None => self.router_of(&lsp, seen.entry(lsp.stem.clone()).or_default()),
            };
            let id = LspId { router, pseudonode: lsp.pseudonode, fragment: lsp.fragment };
            last = Some((lsp.stem.clone(), id));
            // ISO 10589, section 7.3.16: the higher number is newer, and then a purge is.
            let rank = |it: &Lsp| (it.sequence, it.is_purged, it.details);
            match self.fragments.entry(id) {
                Entry::Vacant(place) => _ = place.insert(lsp),
                Entry::Occupied(mut known) if rank(&lsp) >= rank(known.get()) => {
                    known.insert(lsp);
                }
                Entry::Occupied(_) => {}
            }
        }
    }

    /// `seen` counts the namesakes that this listing has passed.
    fn router_of(&mut self, lsp: &Lsp, seen: &mut usize) -> usize {
        let namesakes = self.namesakes.entry(lsp.stem.clone()).or_default();
        let may_be = |router: &usize| match (&self.hostnames[*router], &lsp.hostname) {
            (Some(known), Some(hostname)) => known == hostname,
            _ => true,
        };
        let known = namesakes.iter().skip(*seen).take(MOST_NAMESAKES_COMPARED).position(may_be);
        let place = known.map(|further| *seen + further).unwrap_or_else(|| {
            namesakes.push(self.hostnames.len());
            self.hostnames.push(lsp.hostname.clone());
            namesakes.len() - 1
        });
        *seen = place + 1;
        namesakes[place]
    }

    fn into_lsps(self) -> Vec<Lsp> {
        let (mut lsps, mut open) = (Vec::<Lsp>::new(), None);
        let live = self.fragments.into_iter().filter(|(_, lsp)| !lsp.is_purged);
        for (LspId { router, pseudonode, fragment }, lsp) in live {
            match lsps.last_mut() {
                _ if fragment == 0 => {
                    open = Some((router, pseudonode));
                    lsps.push(lsp);
                }
                Some(first) if open == Some((router, pseudonode)) => first.append(lsp),
                // ISO 10589, section 7.2.5: no fragment counts without the first.
                _ => {}
            }
        }
        lsps.retain(|lsp| lsp.details > 0);
        lsps
    }
}
