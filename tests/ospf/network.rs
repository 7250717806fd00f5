//! Generates a network of several areas from a seed.

use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;

/// What an operator makes of an area.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AreaKind {
    Normal,
    Stub,
    TotallyStubby,
    Nssa,
}

/// Its number is its position.
#[derive(Debug)]
pub(super) struct Area {
    pub kind: AreaKind,
    pub abrs: Vec<usize>,
    /// Its ABRs advertise its links as one range.
    pub has_range: bool,
}

#[derive(Debug, Default)]
pub(super) struct Router {
    /// That of its loopback.
    pub area: usize,
    pub is_stub_router: bool,
    /// It has an address that other routers have too.
    pub has_anycast: bool,
    pub externals: Vec<External>,
    pub external_metric: u32,
    pub is_type_2: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct External {
    /// 0 is the default route.
    pub number: usize,
    /// It leads to a host on this LAN, which so becomes its forwarding address.
    pub lan: Option<usize>,
}

#[derive(Debug)]
pub(super) struct Link {
    pub area: usize,
    /// Each router, with its cost. A LAN has more than two.
    pub ends: Vec<(usize, u32)>,
    pub is_unnumbered: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Suite {
    #[default]
    Frr,
    Bird,
}

#[derive(Debug, Default)]
pub(super) struct Network {
    pub suite: Suite,
    pub areas: Vec<Area>,
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    /// Only ospfd has it.
    pub has_sr: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Version {
    V2,
    V3,
}

pub(super) const VERSIONS: [Version; 2] = [Version::V2, Version::V3];
/// On every LAN. It runs no OSPF.
pub(super) const HOST: usize = 98;

impl Version {
    fn pick(self, v2: String, v3: String) -> IpNet {
        if self == Self::V2 { v2 } else { v3 }.parse().unwrap()
    }

    pub(super) fn loopback(self, router: usize) -> IpNet {
        self.pick(format!("192.0.2.{}/32", router + 1), format!("fd00:2::{}/128", router + 1))
    }

    pub(super) fn anycast(self) -> IpNet {
        self.loopback(199)
    }

    pub(super) fn range(self, area: usize) -> IpNet {
        self.pick(format!("10.{area}.0.0/16"), format!("fd10:{area}::/32"))
    }

    pub(super) fn external(self, number: usize) -> IpNet {
        match number {
            0 => self.pick("0.0.0.0/0".into(), "::/0".into()),
            _ => self.pick(format!("172.16.{number}.0/24"), format!("fd72:{number}::/48")),
        }
    }
}

pub(super) fn name(router: usize) -> String {
    format!("r{router}")
}

pub(super) fn router_id(router: usize) -> IpAddr {
    Version::V2.loopback(router).addr()
}

/// What a router has on all its unnumbered links.
pub(super) fn borrowed_address(router: usize) -> String {
    format!("198.18.0.{}", router + 1)
}

impl Link {
    pub(super) fn is_lan(&self) -> bool {
        self.ends.len() > 2
    }

    pub(super) fn cost_of(&self, router: usize) -> Option<u32> {
        self.ends.iter().find(|end| end.0 == router).map(|end| end.1)
    }
}

impl Network {
    /// Every fourth has segment routing, on a backbone in which each link can have SIDs.
    pub(super) fn generate(seed: u64, suite: Suite) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut network =
            Self { suite, has_sr: suite == Suite::Frr && seed % 4 == 3, ..Self::default() };
        let core = rng.usize(4..6);
        network.add_backbone(rng, core);
        let stub = [AreaKind::Stub, AreaKind::TotallyStubby][rng.usize(..2)];
        let mut kinds = vec![AreaKind::Normal, stub, AreaKind::Nssa];
        if seed % 4 < 3 {
            kinds.remove(seed as usize % 4);
        }
        kinds.into_iter().for_each(|kind| network.add_area(rng, core, kind));
        network.add_prefixes(rng, seed);
        network
    }

    /// Few different costs make many ties.
    fn link(&mut self, rng: &mut Rng, area: usize, routers: &[usize]) -> &mut Link {
        let (common, is_even) = (5 * rng.u32(1..5), rng.u8(..4) > 0);
        let cost = |&router| (router, if is_even { common } else { 5 * rng.u32(1..7) });
        let ends = routers.iter().map(cost).collect();
        self.links.push(Link { area, ends, is_unnumbered: false });
        self.links.last_mut().unwrap()
    }

    fn add_router(&mut self, area: usize) -> usize {
        self.routers.push(Router { area, ..Router::default() });
        self.routers.len() - 1
    }

    fn add_backbone(&mut self, rng: &mut Rng, core: usize) {
        self.areas.push(Area { kind: AreaKind::Normal, abrs: Vec::new(), has_range: false });
        for router in 0..core {
            self.add_router(0);
            let is_unnumbered = !self.has_sr && router == 0;
            self.link(rng, 0, &[router, (router + 1) % core]).is_unnumbered = is_unnumbered;
        }
        let twin = rng.usize(..2);
        self.link(rng, 0, &[twin, twin + 1]).is_unnumbered = !self.has_sr && rng.bool();
        if !self.has_sr {
            let members = rng.choose_multiple(0..core, 3);
            self.link(rng, 0, &members);
            // It would be the best way between its two neighbours.
            let (stub, first) = (self.add_router(0), rng.usize(..core));
            self.routers[stub].is_stub_router = true;
            for router in [first, (first + 2) % core] {
                self.link(rng, 0, &[stub, router]).ends = vec![(stub, 1), (router, 1)];
            }
        }
    }

    fn add_area(&mut self, rng: &mut Rng, core: usize, kind: AreaKind) {
        let (area, abrs) = (self.areas.len(), rng.choose_multiple(0..core, 2));
        let inner = [self.add_router(area), self.add_router(area)];
        self.link(rng, area, &[abrs[0], inner[0]]);
        self.link(rng, area, &[abrs[1], inner[1]]);
        self.link(rng, area, &inner).is_unnumbered = rng.u8(..3) == 0;
        match rng.u8(..4) {
            0 => _ = self.link(rng, area, &[abrs[1], inner[0], inner[1]]),
            1 => _ = self.link(rng, area, &[abrs[1], inner[0]]),
            2 => _ = self.link(rng, area, &abrs),
            _ => {}
        }
        self.areas.push(Area { kind, abrs, has_range: kind != AreaKind::Nssa && rng.bool() });
    }

    fn add_prefixes(&mut self, rng: &mut Rng, seed: u64) {
        let all = 0..self.routers.len();
        let may_redistribute = |&router: &usize| {
            let it = &self.routers[router];
            // ospfd drops the routes of an ASBR that it reaches through a stub area or an NSSA.
            let is_beside_stub = self.areas_of(router).any(|it| it.1.kind != AreaKind::Normal)
                && self.is_abr(router);
            !(it.is_stub_router || is_beside_stub && self.suite == Suite::Frr)
                && [AreaKind::Normal, AreaKind::Nssa].contains(&self.areas[it.area].kind)
        };
        let asbrs: Vec<_> = all.clone().filter(may_redistribute).collect();
        for router in rng.choose_multiple(all, 2) {
            // ospfd may give its SID to any address of the loopback.
            self.routers[router].has_anycast = !self.has_sr;
        }
        for (index, &router) in asbrs.iter().enumerate() {
            let lan = self.links.iter().position(|it| {
                it.is_lan() && it.area == self.routers[router].area && it.cost_of(router).is_some()
            });
            let it = &mut self.routers[router];
            (it.external_metric, it.is_type_2) = (10 * rng.u32(1..3), rng.bool());
            it.externals.push(External { number: 10 + index, lan: lan.filter(|_| rng.bool()) });
        }
        for number in 1..4 {
            for router in rng.choose_multiple(asbrs.iter().copied(), 2) {
                self.routers[router].externals.push(External { number, lan: None });
            }
        }
        let inner = (0..4).find(|&router| !self.is_abr(router)).filter(|_| seed.is_multiple_of(3));
        inner
            .into_iter()
            .for_each(|it| self.routers[it].externals.push(External { number: 0, lan: None }));
    }

    pub(super) fn runs_ospf6d(&self, version: Version) -> bool {
        self.suite == Suite::Frr && version == Version::V3
    }

    /// Two ospf6d with one range would route it to each other.
    pub(super) fn has_range(&self, version: Version, area: usize, router: usize) -> bool {
        let Area { abrs, has_range, .. } = &self.areas[area];
        let count = if self.runs_ospf6d(version) { 1 } else { abrs.len() };
        *has_range && abrs[..count].contains(&router)
    }

    /// The area in which a router advertises a prefix of its own links or of its loopback.
    pub(super) fn area_of(&self, version: Version, net: IpNet, router: usize) -> Option<usize> {
        let is_its = |id: usize| self.address(version, id, router).trunc().contains(&net);
        let of_link = self.links_of(router).find(|(id, _)| is_its(*id)).map(|(_, link)| link.area);
        let is_loopback = [version.loopback(router), version.anycast()].contains(&net);
        of_link.or(is_loopback.then_some(self.routers[router].area))
    }

    pub(super) fn is_abr(&self, router: usize) -> bool {
        self.areas.iter().any(|area| area.abrs.contains(&router))
    }

    /// Each with its position, by which its interfaces are named: `e0` and up.
    pub(super) fn links_of(&self, router: usize) -> impl Iterator<Item = (usize, &Link)> {
        self.links.iter().enumerate().filter(move |(_, link)| link.cost_of(router).is_some())
    }

    pub(super) fn areas_of(&self, router: usize) -> impl Iterator<Item = (usize, &Area)> {
        let is_in = move |area: usize| self.links_of(router).any(|(_, link)| link.area == area);
        self.areas.iter().enumerate().filter(move |(area, _)| is_in(*area))
    }

    pub(super) fn address(&self, version: Version, link: usize, router: usize) -> IpNet {
        let (area, host) = (self.links[link].area, router + 1);
        version
            .pick(format!("10.{area}.{link}.{host}/24"), format!("fd10:{area}:{link}::{host}/64"))
    }

    /// The router that a route's gateway is. Its link-local addresses end in its number too.
    pub(super) fn router_at(&self, link: usize, gateway: IpAddr) -> Option<usize> {
        let text = gateway.to_string();
        let router = text.rsplit(['.', ':']).next()?.parse::<usize>().ok()?.checked_sub(1)?;
        self.links[link].cost_of(router).map(|_| router)
    }
}
