//! Links that fail together: shared-risk groups and LANs.

use std::collections::BTreeMap;

use super::Edge;
use crate::ir::PlanLink;
use crate::topology::{LinkId, RouterId};

/// How much of a LAN a repair stays off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LanCover {
    Lan,
    /// The neighbour's port on it.
    Neighbour,
    /// Only the link between the two routers: another member passes the packet on.
    Pair,
}

/// The links of each shared-risk group and of each LAN, by name.
pub(crate) struct RiskGroups<'a> {
    links: &'a [PlanLink],
    pub srlgs: BTreeMap<&'a str, Vec<LinkId>>,
    pub lans: BTreeMap<&'a str, Vec<LinkId>>,
}

impl<'a> RiskGroups<'a> {
    pub(crate) fn new(links: &'a [PlanLink]) -> Self {
        let (mut srlgs, mut lans) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for (id, link) in links.iter().enumerate() {
            link.lan.iter().for_each(|lan| lans.entry(&**lan).or_default().push(id));
            for group in &link.srlg {
                srlgs.entry(&**group).or_default().push(id);
            }
        }
        Self { links, srlgs, lans }
    }

    pub(super) fn lan_of(&self, link: LinkId) -> Option<&[LinkId]> {
        Some(&self.lans[self.links[link].lan.as_deref()?])
    }

    /// Those of `links` that end at a router.
    pub(crate) fn ending_at(&self, links: &[LinkId], router: RouterId) -> Vec<LinkId> {
        links.iter().copied().filter(|&link| self.links[link].routers.contains(&router)).collect()
    }

    /// What a repair of this edge would like to stay off, the widest first.
    pub(super) fn covers(&self, edge: &Edge) -> Vec<(Option<LanCover>, Vec<LinkId>)> {
        let Some(whole) = self.lan_of(edge.link) else { return vec![(None, vec![edge.link])] };
        vec![
            (Some(LanCover::Lan), whole.to_vec()),
            (Some(LanCover::Neighbour), self.ending_at(whole, edge.to)),
            (Some(LanCover::Pair), vec![edge.link]),
        ]
    }

    /// A link, and all that may have failed with it.
    pub(super) fn sharing_risk_with(&self, link: LinkId) -> Vec<LinkId> {
        let groups = self.links[link].srlg.iter();
        let mut links: Vec<_> =
            groups.flat_map(|g| &self.srlgs[&**g]).copied().chain([link]).collect();
        links.sort_unstable();
        links.dedup();
        links
    }
}
