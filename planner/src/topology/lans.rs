//! Links that more than two routers may share. Each pair of members has a link of its own.

use super::{End, Link, LinkId, Topology};

/// A position in [`Topology::lans`].
pub type LanId = usize;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Lan {
    pub name: String,
}

impl Topology {
    /// Adds a LAN and its links. Call it once all plain links are there.
    pub fn add_lan(&mut self, name: &str, members: &[End]) -> LanId {
        let lan = self.lans.len();
        self.lans.push(Lan { name: name.into() });
        for (index, a) in members.iter().enumerate() {
            self.links.extend(members[index + 1..].iter().map(|b| Link {
                ends: [a.clone(), b.clone()],
                lan: Some(lan),
                ..Link::new(a.router, b.router, a.metric)
            }));
        }
        lan
    }

    pub fn lan_named(&self, name: &str) -> Option<LanId> {
        self.lans.iter().position(|lan| lan.name == name)
    }

    pub fn links_of_lan(&self, lan: LanId) -> impl Iterator<Item = LinkId> + '_ {
        (0..self.links.len()).filter(move |&link| self.links[link].lan == Some(lan))
    }

    /// A LAN's members, in the order that they were given.
    pub fn members_of(&self, lan: LanId) -> Vec<&End> {
        let mut links = self.links_of_lan(lan).map(|link| &self.links[link].ends).peekable();
        let Some([first, _]) = links.peek().copied() else { return Vec::new() };
        let others = links.take_while(|[a, _]| a.router == first.router).map(|[_, b]| b);
        [first].into_iter().chain(others).collect()
    }

    /// Makes a member's metric the same toward all others: the least that it has toward any.
    pub(crate) fn level_lan_metrics(&mut self) {
        let mut least = std::collections::HashMap::new();
        for link in &self.links {
            for (lan, end) in link.ends.iter().filter_map(|end| Some((link.lan?, end))) {
                let metric = least.entry((lan, end.router)).or_insert(end.metric);
                *metric = end.metric.min(*metric);
            }
        }
        for Link { lan, ends, .. } in &mut self.links {
            for end in ends {
                end.metric = lan.map_or(end.metric, |lan| least[&(lan, end.router)]);
            }
        }
    }
}
