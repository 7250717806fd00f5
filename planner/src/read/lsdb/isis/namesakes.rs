//! Tells apart routers that share a hostname, where a neighbour lists them only by that name.

use std::collections::HashMap;
use std::net::IpAddr;

use super::lsp::{Lsp, Neighbour};

/// A name stands for at most this many links of one neighbour, which keeps the search short.
const MOST_CANDIDATES: usize = 64;

/// The shared name, and the name and pseudonode number of a neighbour.
type Key = (String, String, u8);

/// An adjacency of one of the routers that share a name.
struct Candidate {
    /// The position of that router's LSP.
    router: usize,
    address: Option<IpAddr>,
    is_of_ipv6: bool,
    /// An adjacency of the neighbour has already been matched to it.
    is_matched: bool,
}

pub(super) struct Namesakes {
    candidates: HashMap<Key, Vec<Candidate>>,
    /// How many adjacencies had only the order to go by.
    pub guesses: usize,
}

impl Namesakes {
    pub(super) fn of(lsps: &[Lsp]) -> Self {
        let mut routers_by_name = HashMap::<_, Vec<_>>::new();
        for (router, lsp) in lsps.iter().enumerate().filter(|(_, lsp)| lsp.pseudonode == 0) {
            routers_by_name.entry(&lsp.stem).or_default().push(router);
        }
        let mut candidates = HashMap::<Key, Vec<_>>::new();
        for router in routers_by_name.into_values().filter(|it| it.len() > 1).flatten() {
            let lsp = &lsps[router];
            let has_wide = lsp.has_wide_metrics();
            for neighbour in lsp.neighbours.iter().filter(|it| !(it.is_narrow && has_wide)) {
                let key = (lsp.stem.clone(), neighbour.stem.clone(), neighbour.pseudonode);
                candidates.entry(key).or_default().push(Candidate {
                    router,
                    address: neighbour.adjacency.address,
                    is_of_ipv6: neighbour.adjacency.is_of_ipv6,
                    is_matched: false,
                });
            }
        }
        Self { candidates, guesses: 0 }
    }

    /// Finds the router that an LSP, with this stem and pseudonode number, means by `neighbour`.
    /// It is one that lists the LSP in return. Between several, the link's address decides, and
    /// then their order. Returns `None` unless the name is shared.
    pub(super) fn resolve(
        &mut self,
        stem: &str,
        pseudonode: u8,
        neighbour: &Neighbour,
    ) -> Option<usize> {
        if self.candidates.is_empty() || neighbour.pseudonode != 0 {
            return None;
        }
        let candidates =
            self.candidates.get_mut(&(neighbour.stem.clone(), stem.into(), pseudonode))?;
        let address = neighbour.adjacency.neighbours_address;
        let has_choice =
            candidates.iter().take(MOST_CANDIDATES).any(|it| it.router != candidates[0].router);
        let best = candidates.iter_mut().take(MOST_CANDIDATES).min_by_key(|it| {
            let has_address = address.is_some() && it.address == address;
            let is_of_other_topology = it.is_of_ipv6 != neighbour.adjacency.is_of_ipv6;
            (!has_address, it.is_matched, is_of_other_topology, it.address != address)
        })?;
        best.is_matched = true;
        self.guesses += usize::from(has_choice && (address.is_none() || best.address != address));
        Some(best.router)
    }
}
