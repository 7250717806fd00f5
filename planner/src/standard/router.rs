//! The router's next hops toward a prefix, and its backups for each of them.

use smallvec::smallvec;

use super::area::Area;
use super::destinations::Destination;
use super::labels::Encoder;
use super::{Backup, NextHop, Paths};
use crate::ir::{Exit, MAX_NEXT_HOPS, PortId, Stack};
use crate::paths::{Edge, Obstacle, Repairer, RiskGroups};
use crate::read::lsdb::AdjacencySid;
use crate::topology::Protection;

/// A next hop, and what it steps around.
type Protected = (Protection, NextHop);

pub(super) struct Router<'a> {
    pub area: &'a Area<'a>,
    pub encoder: Encoder<'a>,
    /// For each of its edges: the best repairs, and those that keep to routers with SR.
    repairers: Vec<[Repairer<'a>; 2]>,
}

impl<'a> Router<'a> {
    pub(super) fn new(area: &'a Area<'a>, protect: Protection) -> Self {
        let groups = RiskGroups::new(&area.links);
        let without_sr = area.routers_without_sr();
        let repairer = |edge| Repairer::new(&area.distances, &groups, protect, area.own, edge);
        let protected = area.own_edges().iter().filter(|_| protect.has_repairs());
        let repairers = protected.map(|edge| {
            [&[][..], &without_sr].map(|routers| repairer(edge).avoiding(&area.closed, routers))
        });
        Self { area, repairers: repairers.collect(), encoder: Encoder::new(area, without_sr) }
    }

    /// `None` if no exit can be reached.
    pub(super) fn toward(&self, to: &Destination) -> Option<Paths> {
        let mut edges = self.area.first_hops(to);
        if edges.is_empty() {
            return None;
        }
        edges.truncate(MAX_NEXT_HOPS);
        let primaries: Vec<_> = edges.iter().map(|edge| self.encoder.direct(edge, to)).collect();
        let mut backups = Vec::new();
        for edge in edges {
            let mut repairs = self.repairs(edge, to);
            repairs.retain(|(_, hop)| !primaries.contains(hop));
            // A neighbour may advertise SR and yet switch no labels.
            if repairs.iter().any(|(_, hop)| !hop.labels.is_empty()) {
                let plain = self.plain_alternate(edge, to, &primaries);
                let is_new = |plain: &NextHop| {
                    !repairs.iter().any(|(_, hop)| hop.port == plain.port && hop.labels.is_empty())
                };
                repairs.extend(plain.filter(|(_, plain)| is_new(plain)));
            }
            backups.extend(repairs.into_iter().map(|repair| self.backup(edge, to, repair)));
        }
        Some(Paths { primaries, backups })
    }

    /// The paths of one of the router's own adjacency SIDs.
    pub(super) fn across(&self, edge: &Edge, sid: &AdjacencySid) -> Paths {
        let primary = NextHop::popping(edge.port);
        // RFC 8402, section 3.4: whoever chose an unprotected SID wants that link or nothing.
        let neighbour = self.area.node_sid(edge.to, sid.is_ipv6).filter(|_| sid.is_protected);
        let backups = neighbour.map(|neighbour| {
            // An adjacency is repaired to the neighbour, where the next segment starts.
            let to = Destination { exits: smallvec![Exit::at(edge.to)], ..neighbour.clone() };
            // The IP header does not lead to that router.
            let repairs =
                self.repairs(edge, &to).into_iter().filter(|(_, hop)| !hop.needs_last_label);
            repairs.map(|repair| self.backup(edge, &to, repair)).collect()
        });
        Paths { primaries: vec![primary], backups: backups.unwrap_or_default() }
    }

    fn backup(&self, failed: &Edge, to: &Destination, (protects, next_hop): Protected) -> Backup {
        let direct = self.area.edge_on(next_hop.port).map(|edge| self.encoder.direct(edge, to));
        let direct_label = direct.and_then(|hop| hop.labels.first().copied());
        Backup { failed: failed.port, protects, next_hop, direct_label }
    }

    pub(super) fn repairers_of(&self, edge: &Edge) -> Option<&[Repairer<'a>; 2]> {
        self.repairers.get(self.area.own_edges().iter().position(|it| it.link == edge.link)?)
    }

    /// The best repair. If it leaves by the failed link's LAN, a loss of carrier takes it down too,
    /// so a second repair follows it.
    fn repairs(&self, edge: &Edge, to: &Destination) -> Vec<Protected> {
        let Some([best, within_sr]) = self.repairers_of(edge) else { return Vec::new() };
        let mut found = best.obstacles().zip(best.repairs(&to.exits)).enumerate().filter_map(
            |(attempt, ((protects, obstacle), repair))| {
                let encode = |repair| self.encoder.repair(&repair, to, obstacle);
                let alternate = || self.loop_free_alternate(to, obstacle, &[]);
                let hop = encode(repair?)
                    .or_else(|| encode(within_sr.repairs(&to.exits).nth(attempt)??))
                    .or_else(|| Some(self.encoder.direct(alternate()?, to)))?;
                Some((protects, hop))
            },
        );
        let Some(first) = found.next() else { return Vec::new() };
        let lan = self.lan_of(edge.port);
        let is_on_same_lan = |(_, hop): &Protected| lan.is_some() && self.lan_of(hop.port) == lan;
        let second = is_on_same_lan(&first).then(|| found.find(|it| !is_on_same_lan(it)));
        [first].into_iter().chain(second.flatten()).collect()
    }

    fn lan_of(&self, port: PortId) -> Option<&String> {
        self.area.links[self.area.edge_on(port)?.link].lan.as_ref()
    }

    /// The best backup that takes no label.
    fn plain_alternate(
        &self,
        edge: &Edge,
        to: &Destination,
        primaries: &[NextHop],
    ) -> Option<Protected> {
        let [best, _] = self.repairers_of(edge)?;
        best.obstacles().find_map(|(protects, obstacle)| {
            let port = self.loop_free_alternate(to, obstacle, primaries)?.port;
            Some((protects, NextHop { port, labels: Stack::new(), needs_last_label: true }))
        })
    }

    /// RFC 5286: a neighbour whose own route stays clear, which needs no segment routing.
    fn loop_free_alternate(
        &self,
        to: &Destination,
        obstacle: &Obstacle,
        except: &[NextHop],
    ) -> Option<&Edge> {
        let graph = &self.area.distances.graph;
        let is_open = |edge: &&Edge| {
            !obstacle.blocks(edge)
                && graph.admits_toward(edge.to, &to.exits)
                && except.iter().all(|hop| hop.port != edge.port)
        };
        let cost = |edge: &Edge| Some(edge.cost + self.encoder.clear_cost(edge.to, to, obstacle)?);
        let edges = self.area.own_edges().iter().filter(is_open);
        Some(edges.filter_map(|edge| Some((cost(edge)?, edge))).min_by_key(|(cost, _)| *cost)?.1)
    }
}
