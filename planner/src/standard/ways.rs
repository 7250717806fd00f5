//! The router's next hops toward a prefix, and its ways around each of them.

use std::sync::Arc;

use smallvec::smallvec;

use super::area::{Area, Destination};
use super::labels::Encoder;
use crate::Label;
use crate::ir::{Alternative, Exit, Failover, MAX_NEXT_HOPS, PortId, Swaps};
use crate::paths::{Cost, Edge, Obstacle, Repairer, RiskGroups, UNREACHABLE};
use crate::topology::Protection;

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Ways {
    pub swaps: Swaps,
    pub backups: Vec<Backup>,
}

/// A failover entry, before it has a label.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Backup {
    port: PortId,
    protects: Protection,
    alternatives: Arc<[Alternative]>,
}

impl Backup {
    pub(super) fn entry(&self, label: Label) -> Failover {
        let (port, protects) = (self.port, self.protects);
        Failover { port, label, protects, alternatives: self.alternatives.clone() }
    }
}

pub(super) struct Router<'a> {
    pub area: &'a Area<'a>,
    encoder: Encoder<'a>,
    /// For each of its edges: the best repairs, and those that keep to routers with SR.
    repairers: Vec<[Repairer<'a>; 2]>,
}

impl<'a> Router<'a> {
    pub(super) fn new(area: &'a Area<'a>, protect: Protection) -> Self {
        let (groups, plain) = (RiskGroups::new(&area.links), area.routers_without_sr());
        let repairer = |edge| Repairer::new(&area.distances, &groups, protect, area.own, edge);
        let protected = area.own_edges().iter().filter(|_| protect.has_repairs());
        let repairers = protected.map(|edge| [repairer(edge), repairer(edge).avoiding(&plain)]);
        Self { area, repairers: repairers.collect(), encoder: Encoder::new(area, plain) }
    }

    /// `None` if no exit can be reached.
    pub(super) fn toward(&self, to: &Destination) -> Option<Ways> {
        let Area { distances, own, .. } = self.area;
        let cost = |exit: &Exit| distances.between(*own, exit.router) + Cost::from(exit.metric);
        let least = to.exits.iter().map(cost).min().filter(|&least| least < UNREACHABLE)?;
        let nearest = || to.exits.iter().filter(|exit| cost(exit) == least);
        let leads_there =
            |edge: &&Edge| nearest().any(|exit| distances.is_primary(*own, edge, exit.router));
        let edges = self.area.own_edges().iter().filter(leads_there).take(MAX_NEXT_HOPS);

        let swaps: Swaps = edges.clone().map(|edge| self.encoder.direct(edge, to)).collect();
        let backups = edges.filter_map(|edge| self.backup(edge, to, &swaps)).collect();
        Some(Ways { swaps, backups })
    }

    /// An adjacency is repaired to its far end, where the next segment starts.
    pub(super) fn around(&self, edge: &Edge, is_ipv6: bool) -> Option<Backup> {
        let far_end = self.area.node_sid(edge.to, is_ipv6)?;
        let to = Destination { exits: smallvec![Exit::at(edge.to)], ..far_end.clone() };
        self.backup(edge, &to, &[])
    }

    fn backup(&self, edge: &Edge, to: &Destination, swaps: &[Alternative]) -> Option<Backup> {
        let position = self.area.own_edges().iter().position(|it| it.link == edge.link)?;
        let [best, within_sr] = self.repairers.get(position)?;
        let mut alternatives: Vec<_> =
            swaps.iter().filter(|swap| swap.port != edge.port).cloned().collect();

        let mut found = best.obstacles().zip(best.repairs(&to.exits)).enumerate().filter_map(
            |(attempt, ((protects, obstacle), repair))| {
                let encode = |repair| self.encoder.repair(&repair, to, obstacle);
                let way = encode(repair?)
                    .or_else(|| encode(within_sr.repairs(&to.exits).nth(attempt)??))
                    .or_else(|| self.loop_free_alternate(to, obstacle))?;
                Some((protects, way))
            },
        );
        let (protects, repair) = found.next().unzip();
        // A repair that leaves by the same LAN is lost with the carrier, so another follows it.
        let lan_of = |port| {
            let edge = self.area.own_edges().iter().find(|edge| edge.port == port)?;
            self.area.links[edge.link].lan.as_ref()
        };
        let is_on_same_lan =
            |way: &Alternative| lan_of(way.port).is_some() && lan_of(way.port) == lan_of(edge.port);
        let second = repair
            .iter()
            .filter(|way| is_on_same_lan(way))
            .find_map(|_| found.by_ref().map(|(_, way)| way).find(|way| !is_on_same_lan(way)));
        for way in repair.into_iter().chain(second) {
            if !alternatives.contains(&way) {
                alternatives.push(Alternative { weight: alternatives.is_empty().into(), ..way });
            }
        }
        let protects = protects.unwrap_or(Protection::Link);
        (!alternatives.is_empty()).then(|| Backup {
            port: edge.port,
            protects,
            alternatives: alternatives.into(),
        })
    }

    /// RFC 5286: a neighbour whose own route stays clear, which needs no segment routing.
    fn loop_free_alternate(&self, to: &Destination, obstacle: &Obstacle) -> Option<Alternative> {
        let Area { distances, .. } = self.area;
        let cost = |edge: &Edge| {
            let is_open =
                !obstacle.blocks(edge) && distances.graph.admits_toward(edge.to, &to.exits);
            Some(edge.cost + self.encoder.clear_cost(edge.to, to, obstacle).filter(|_| is_open)?)
        };
        let edges = self.area.own_edges().iter().filter_map(|edge| Some((cost(edge)?, edge)));
        Some(self.encoder.direct(edges.min_by_key(|(cost, _)| *cost)?.1, to))
    }
}
