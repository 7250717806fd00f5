//! The areas of one OSPF process that the router is in, and who advertises what in them.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::Label;
use crate::ir::Exit;
use crate::paths::{Cost, Edge, UNREACHABLE};
use crate::read::lsdb::{External, Node, OspfDaemon, Target};
use crate::standard::area::Area;
use crate::standard::destinations::Destination;
use crate::standard::router::Router;
use crate::topology::RouterId;

/// A router's name in all areas. Its position differs from one area to the next.
pub(super) type Id = Ipv4Addr;

/// One of the router's own links.
#[derive(Clone, Copy)]
pub(super) struct OwnLink<'a> {
    /// A position in [`Domain::areas`].
    pub area: usize,
    pub edge: &'a Edge,
}

pub(super) struct Domain<'a> {
    pub own: Id,
    pub daemon: OspfDaemon,
    /// RFC 2328, section 16.4.1.
    pub prefers_non_backbone: bool,
    pub has_backbone: bool,
    pub has_virtual_links: bool,
    pub areas: Vec<IndexedArea<'a>>,
    /// The routers with the B bit in any of them.
    pub abrs: Vec<Id>,
}

pub(super) struct IndexedArea<'a> {
    pub router: &'a Router<'a>,
    pub area: &'a Area<'a>,
    pub number: u32,
    /// Each router's id, by its position in the area.
    pub ids: Vec<Id>,
    positions: FxHashMap<Id, RouterId>,
    pub prefixes: FxHashMap<IpNet, &'a Destination>,
    summaries: FxHashMap<Target, SmallVec<[Exit; 2]>>,
}

impl<'a> Domain<'a> {
    /// There is at least one area.
    pub(super) fn new(routers: impl Iterator<Item = &'a Router<'a>>) -> Self {
        let areas: Vec<_> = routers.map(IndexedArea::new).collect();
        let ospf = &areas[0].area.database.ospf;
        let mut abrs = Vec::new();
        for it in &areas {
            let nodes = it.area.database.nodes.iter().zip(&it.ids);
            abrs.extend(nodes.filter(|(node, _)| node.is_abr && !node.is_lan).map(|(_, &id)| id));
        }
        abrs.sort_unstable();
        abrs.dedup();
        Self {
            own: areas[0].ids[areas[0].area.own],
            daemon: ospf.daemon,
            prefers_non_backbone: !ospf.follows_rfc_1583 && ospf.daemon != OspfDaemon::Ospf6d,
            has_backbone: areas.iter().any(|it| it.number == 0),
            has_virtual_links: areas.iter().any(|it| it.area.database.ospf.has_virtual_links),
            areas,
            abrs,
        }
    }

    /// Every prefix that some LSA advertises. A prefix may come more than once.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.areas.iter().flat_map(|it| {
            let summaries = it.summaries.keys().filter_map(|to| match to {
                Target::Prefix(net) => Some(*net),
                Target::Asbr(_) => None,
            });
            let externals = it.area.database.ospf.externals.iter().map(|external| external.net);
            it.prefixes.keys().copied().chain(summaries).chain(externals)
        })
    }

    pub(super) fn is_abr(&self, router: Id) -> bool {
        self.abrs.binary_search(&router).is_ok()
    }

    /// Each area that a router is in, by its index here, with the router's position in it.
    pub(super) fn areas_of(
        &self,
        router: Id,
    ) -> impl Iterator<Item = (usize, &IndexedArea<'a>, RouterId)> + Clone {
        let areas = self.areas.iter().enumerate();
        areas.filter_map(move |(index, it)| Some((index, it, it.position(router)?)))
    }

    pub(super) fn own_label(&self, net: IpNet) -> Option<Label> {
        self.areas
            .iter()
            .find_map(|it| it.area.label_at(it.area.own, it.prefixes.get(&net)?.index()?))
    }
}

impl<'a> IndexedArea<'a> {
    fn new(router: &'a Router<'a>) -> Self {
        let (area, nodes) = (router.area, &router.area.database.nodes);
        let ids: Vec<_> = nodes.iter().map(|it| it.id.parse().unwrap_or(Id::UNSPECIFIED)).collect();
        let (mut positions, mut summaries) = (FxHashMap::default(), FxHashMap::default());
        for (router, node) in nodes.iter().enumerate().filter(|(_, node)| !node.is_lan) {
            positions.insert(ids[router], router);
            for summary in node.summaries.iter().filter(|_| node.is_abr) {
                let exits: &mut SmallVec<_> = summaries.entry(summary.to).or_default();
                exits.push(Exit { router, metric: summary.metric });
            }
        }
        let prefixes = area.destinations.iter().map(|to| (to.net, to)).collect();
        Self {
            router,
            area,
            number: area.database.scope.number,
            ids,
            positions,
            prefixes,
            summaries,
        }
    }

    pub(super) fn position(&self, router: Id) -> Option<RouterId> {
        self.positions.get(&router).copied()
    }

    pub(super) fn is_stub(&self) -> bool {
        self.area.database.ospf.is_stub
    }

    pub(super) fn cost(&self, from: RouterId, to: RouterId) -> Option<Cost> {
        Some(self.area.distances.between(from, to)).filter(|&cost| cost < UNREACHABLE)
    }

    /// ospfd looks an ASBR up among the ABRs too, and so may find it where it has no E bit.
    fn has_route_to(&self, asbr: &Node) -> bool {
        asbr.is_asbr || asbr.is_abr && self.area.database.ospf.daemon == OspfDaemon::Ospfd
    }

    /// The routers that have a prefix within the area, or the ASBR itself.
    pub(super) fn owners(&self, to: Target) -> SmallVec<[Exit; 2]> {
        match to {
            Target::Prefix(net) => self.prefixes.get(&net).map(|it| it.exits.clone()),
            Target::Asbr(id) => (self.position(id))
                .filter(|&router| self.has_route_to(&self.area.database.nodes[router]))
                .map(|router| SmallVec::from_slice(&[Exit::at(router)])),
        }
        .unwrap_or_default()
    }

    pub(super) fn summaries(&self, to: Target) -> &[Exit] {
        self.summaries.get(&to).map_or(&[], |exits| exits)
    }

    /// The external LSAs for a prefix. The database keeps them sorted by prefix.
    pub(super) fn externals(&self, net: IpNet) -> impl Iterator<Item = &'a External> + use<'a> {
        let all = &self.area.database.ospf.externals;
        all[all.partition_point(|it| it.net < net)..].iter().take_while(move |it| it.net == net)
    }
}
