//! TI-LFA repairs for one port of one router.

use std::cell::OnceCell;

use super::{Distances, Edge, LanCover, Obstacle, RiskGroups, Segment, SegmentTree, Segments};
use crate::ir::Exit;
use crate::topology::{LinkId, Protection, RouterId};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Repair {
    pub protects: Protection,
    /// The link it leaves on.
    pub via: LinkId,
    pub(crate) segments: Segments,
    pub cost: u64,
    /// Set if the failed link is part of a LAN.
    pub lan: Option<LanCover>,
}

impl Repair {
    /// The stack as it leaves, top first. The last is the destination's node segment.
    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }
}

/// Finds the repairs for one port.
pub(crate) struct Repairer<'a> {
    distances: &'a Distances,
    router: RouterId,
    neighbour: RouterId,
    protect: Protection,
    /// What to step around, the widest first.
    attempts: Vec<Attempt>,
    /// On a LAN: all of this router's links across it.
    own_port: Option<Attempt>,
}

struct Attempt {
    protects: Protection,
    lan: Option<LanCover>,
    avoids_neighbour: bool,
    obstacle: Obstacle,
    /// It is grown only if a destination needs it.
    tree: OnceCell<SegmentTree>,
}

impl<'a> Repairer<'a> {
    pub(crate) fn new(
        distances: &'a Distances,
        groups: &RiskGroups,
        protect: Protection,
        router: RouterId,
        edge: &Edge,
    ) -> Self {
        let shared = (protect == Protection::Srlg).then(|| groups.sharing_risk_with(edge.link));
        let mut attempts = Vec::new();
        for routers in [vec![edge.to], Vec::new()] {
            let narrow = if routers.is_empty() { Protection::Link } else { Protection::Node };
            let wide = shared.iter().map(|links| (Protection::Srlg, &links[..]));
            for (protects, risky) in wide.chain([(narrow, &[][..])]) {
                attempts.extend(groups.covers(edge).into_iter().map(|(lan, links)| {
                    let links = [&links, risky].concat();
                    let obstacle = Obstacle { links, routers: routers.clone() };
                    let avoids_neighbour = !routers.is_empty();
                    Attempt { protects, lan, avoids_neighbour, obstacle, tree: OnceCell::new() }
                }));
            }
        }
        let own_port = groups.lan_of(edge.link).map(|lan| Attempt {
            protects: Protection::Link,
            lan: None,
            avoids_neighbour: false,
            obstacle: Obstacle::links(groups.ending_at(lan, router)),
            tree: OnceCell::new(),
        });
        Self { distances, router, neighbour: edge.to, protect, attempts, own_port }
    }

    /// Keeps every repair off these links and routers too.
    pub(crate) fn avoiding(mut self, links: &[LinkId], routers: &[RouterId]) -> Self {
        for attempt in self.attempts.iter_mut().chain(&mut self.own_port) {
            attempt.obstacle.links.extend(links);
            attempt.obstacle.routers.extend(routers);
        }
        self
    }

    /// What a repair would like to stay off, the widest first.
    pub(crate) fn obstacles(&self) -> impl Iterator<Item = (Protection, &Obstacle)> {
        self.attempts(false).map(|attempt| (attempt.protects, &attempt.obstacle))
    }

    /// The best repair around each of [`Self::obstacles`], if there is one.
    pub(crate) fn repairs(&self, exits: &[Exit]) -> impl Iterator<Item = Option<Repair>> {
        self.attempts(false).map(|attempt| self.try_nearest(attempt, exits))
    }

    fn attempts(&self, avoids_neighbour: bool) -> impl Iterator<Item = &Attempt> {
        let may_avoid = avoids_neighbour || self.protect == Protection::Node;
        self.attempts.iter().filter(move |it| may_avoid || !it.avoids_neighbour)
    }

    fn tree<'t>(&self, attempt: &'t Attempt) -> &'t SegmentTree {
        let grow = || SegmentTree::for_repair(self.distances, self.router, &attempt.obstacle);
        attempt.tree.get_or_init(grow)
    }

    /// What a repair stays off.
    pub(crate) fn obstacle(&self, repair: &Repair) -> Option<&Obstacle> {
        let is_it = |it: &&Attempt| (it.protects, it.lan) == (repair.protects, repair.lan);
        self.attempts(false).find(is_it).map(|attempt| &attempt.obstacle)
    }

    pub(crate) fn repair(&self, destination: RouterId) -> Option<Repair> {
        self.attempts(false).find_map(|attempt| self.try_for(attempt, destination))
    }

    /// For a repair that crosses the failed link's LAN: the one to take when the carrier is lost.
    /// It stays off the whole LAN, or else off this router's own port on it.
    pub(crate) fn without_carrier(&self, exits: &[Exit]) -> Option<Repair> {
        let whole = self.attempts.iter().rfind(|it| it.lan == Some(LanCover::Lan));
        whole.into_iter().chain(&self.own_port).find_map(|attempt| self.try_nearest(attempt, exits))
    }

    /// To the nearest exit that is left, with its metric in the cost (RFC 8518). A neighbour that
    /// is an exit may itself have failed, so it is avoided whatever the protection.
    ///
    /// `None` too where the router had best use its own exit.
    pub(crate) fn repair_to_nearest(&self, exits: &[Exit]) -> Option<Repair> {
        let is_exit = |router| exits.iter().find(|exit| exit.router == router);
        let mut attempts = self.attempts(is_exit(self.neighbour).is_some());
        match is_exit(self.router) {
            None => attempts.find_map(|attempt| self.try_nearest(attempt, exits)),
            Some(own) => {
                let repair = self.try_nearest(attempts.next()?, exits);
                repair.filter(|repair| repair.cost < own.metric.into())
            }
        }
    }

    fn try_nearest(&self, attempt: &Attempt, exits: &[Exit]) -> Option<Repair> {
        let repairs = exits.iter().filter_map(|exit| {
            let repair = self.try_for(attempt, exit.router)?;
            Some(Repair { cost: repair.cost + u64::from(exit.metric), ..repair })
        });
        repairs.min_by_key(|repair| (repair.cost, repair.segments.len()))
    }

    fn try_for(&self, attempt: &Attempt, destination: RouterId) -> Option<Repair> {
        let tree = self.tree(attempt);
        let cost = tree.cost(destination)?;
        let (via, segments) = tree.ending_at(destination);
        Some(Repair { protects: attempt.protects, via: via?, segments, cost, lan: attempt.lan })
    }
}
