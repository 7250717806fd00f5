//! What a plan assumes of a database's routers, since it needs segment routing on all of them.

use super::error::quote;
use crate::topology::{RouterId, Topology};

const MOST_NAMED: usize = 8;

/// Both lists are in rising order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MissingSr {
    /// The routers that advertise no SRGB.
    pub routers: Vec<RouterId>,
    /// The routers with no node SID, for which the plan makes one up.
    pub sids: Vec<RouterId>,
}

impl MissingSr {
    pub fn lacks_sid(&self, router: RouterId) -> bool {
        self.sids.binary_search(&router).is_ok()
    }

    pub fn warnings(&self, topology: &Topology) -> Vec<String> {
        if !self.routers.is_empty()
            && [&self.routers, &self.sids].map(Vec::len) == [topology.routers.len(); 2]
        {
            let warning = "this text shows no SR and no node SID on any router; the plan assumes \
                           SR, and makes up the labels";
            return vec![warning.into()];
        }
        let (without_both, mapped): (Vec<_>, Vec<_>) =
            self.routers.iter().partition(|&&router| self.lacks_sid(router));
        let has_sr = |router: &RouterId| self.routers.binary_search(router).is_err();
        let without_sid: Vec<_> = self.sids.iter().copied().filter(has_sr).collect();
        let kinds = [
            (without_both, "no SR and no node SID", "assumes SR there, and makes up a label"),
            (mapped, "no SR, but a mapping server's SID", "assumes that LDP carries it there"),
            (without_sid, "no node SID", "makes one up"),
        ];
        let warning = |(routers, lack, assumption): (Vec<_>, _, _)| {
            format!("{lack} on {}; the plan {assumption}", names(topology, &routers))
        };
        kinds.into_iter().filter(|(routers, ..)| !routers.is_empty()).map(warning).collect()
    }
}

fn names(topology: &Topology, routers: &[RouterId]) -> String {
    let names = routers.iter().take(MOST_NAMED).map(|&it| quote(&topology.routers[it].name));
    let names = Vec::from_iter(names).join(", ");
    match routers.len().saturating_sub(MOST_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}
