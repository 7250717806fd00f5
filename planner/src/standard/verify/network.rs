//! Joins routers' rules into a network, by what each says of its neighbours.

use std::collections::BTreeMap;
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;

use crate::ir::{IrError, Peer, PortId, RouterRules, Wire};
use crate::topology::RouterId;

/// A router, and one of its ports.
pub type End = (RouterId, PortId);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// On a LAN, a link joins two members.
    Link,
    Lan,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub kind: FailureKind,
    /// The ports that it takes down.
    pub ends: Vec<End>,
}

pub struct Network {
    routers: Vec<RouterRules>,
    /// By router and port: the router at the other end, if its rules are here.
    peers: Vec<Vec<Option<RouterId>>>,
    pub(super) failures: Vec<Failure>,
    /// By router and port: the positions of the failures that take it down.
    failures_at: Vec<Vec<Vec<usize>>>,
}

fn fault(rules: &RouterRules, fault: impl Into<String>) -> IrError {
    IrError::Router { router: rules.name.clone(), fault: fault.into() }
}

impl Network {
    pub fn join(mut routers: Vec<RouterRules>) -> Result<Self, IrError> {
        for rules in &mut routers {
            rules.sort();
            rules.check()?;
            if rules.wire != Wire::Standard {
                return Err(fault(rules, "it is not beside FRR; verify its topology instead"));
            }
        }
        let directory = Directory::of(&routers)?;
        let peers_of = |rules: &RouterRules| {
            let peers = rules.ports.iter().map(|port| port.peer.as_ref());
            peers.map(|peer| peer.map_or(Ok(None), |peer| directory.find(rules, peer))).collect()
        };
        let peers = routers.iter().map(peers_of).collect::<Result<_, _>>()?;
        let failures_at = routers.iter().map(|it| vec![Vec::new(); it.ports.len()]).collect();
        let mut network = Self { routers, peers, failures: Vec::new(), failures_at };
        let links = network.links();
        let lans = network.lans(&links);
        for (position, failure) in links.into_iter().chain(lans).enumerate() {
            for &(router, port) in &failure.ends {
                network.failures_at[router][port.index()].push(position);
            }
            network.failures.push(failure);
        }
        Ok(network)
    }

    pub fn routers(&self) -> &[RouterRules] {
        &self.routers
    }

    /// The neighbours whose rules are not here.
    pub fn missing(&self) -> Vec<&str> {
        let missing = self.ends().filter(|&end| self.across(end).is_none());
        let peers = missing.filter_map(|end| self.peer(end));
        let names: BTreeMap<_, _> =
            peers.map(|peer| ((&peer.router, &peer.system_id), &*peer.router)).collect();
        names.into_values().collect()
    }

    pub(super) fn across(&self, (router, port): End) -> Option<RouterId> {
        self.peers[router][port.index()]
    }

    pub(super) fn failures_at(&self, (router, port): End) -> &[usize] {
        &self.failures_at[router][port.index()]
    }

    fn peer(&self, (router, port): End) -> Option<&Peer> {
        self.routers[router].ports[port.index()].peer.as_ref()
    }

    fn ends_of(&self, router: RouterId) -> impl Iterator<Item = End> {
        let ports = self.routers[router].port_ids().filter(|(_, port)| port.peer.is_some());
        ports.map(move |(port, _)| (router, port))
    }

    fn ends(&self) -> impl Iterator<Item = End> {
        (0..self.routers.len()).flat_map(|router| self.ends_of(router))
    }

    fn is_on_lan(&self, end: End) -> bool {
        self.peer(end).is_some_and(|peer| peer.lan.is_some())
    }

    /// Parallel links are told apart by their addresses, or else by the order of their ports.
    fn links(&self) -> Vec<Failure> {
        let mut is_taken: Vec<_> = self.peers.iter().map(|it| vec![false; it.len()]).collect();
        let mut links = Vec::new();
        for local in self.ends() {
            if std::mem::replace(&mut is_taken[local.0][local.1.index()], true) {
                continue;
            }
            let leads_back = |&remote: &End| {
                self.across(remote) == Some(local.0)
                    && self.is_on_lan(remote) == self.is_on_lan(local)
                    && !is_taken[remote.0][remote.1.index()]
            };
            let address = |end| self.peer(end)?.address;
            let candidates = self.across(local).into_iter().flat_map(|peer| self.ends_of(peer));
            let remote = candidates
                .filter(leads_back)
                .min_by_key(|&remote| differing_bits(address(local), address(remote)));
            if let Some((router, port)) = remote {
                is_taken[router][port.index()] = true;
            }
            let ends = [local].into_iter().chain(remote).collect();
            links.push(Failure { kind: FailureKind::Link, ends });
        }
        links
    }

    /// Each router names a LAN by its own interface, so the links across it say which are one.
    fn lans(&self, links: &[Failure]) -> Vec<Failure> {
        let crossing: Vec<_> = links.iter().filter(|link| self.is_on_lan(link.ends[0])).collect();
        let (mut sets, mut first_link_at) = (UnionFind::new(crossing.len()), BTreeMap::new());
        for (index, link) in crossing.iter().enumerate() {
            for &(router, port) in &link.ends {
                let interface = &self.routers[router].ports[port.index()].interface;
                sets.union(*first_link_at.entry((router, interface)).or_insert(index), index);
            }
        }
        let mut lans = BTreeMap::<usize, Vec<End>>::new();
        for (lan, link) in sets.into_labeling().into_iter().zip(crossing) {
            lans.entry(lan).or_default().extend(&link.ends);
        }
        lans.into_values().map(|ends| Failure { kind: FailureKind::Lan, ends }).collect()
    }
}

/// The two ends of a link share a subnet, so they differ only in their last bits.
fn differing_bits(a: Option<IpAddr>, b: Option<IpAddr>) -> u32 {
    match a.zip(b) {
        Some((IpAddr::V4(a), IpAddr::V4(b))) => 32 - (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => u32::MAX,
    }
}

/// Finds a neighbour by its system id. Rules of earlier releases have only names.
struct Directory<'a> {
    routers: &'a [RouterRules],
    by_id: BTreeMap<&'a str, RouterId>,
    by_name: BTreeMap<&'a str, Vec<RouterId>>,
}

impl<'a> Directory<'a> {
    fn of(routers: &'a [RouterRules]) -> Result<Self, IrError> {
        let mut directory = Self { routers, by_id: BTreeMap::new(), by_name: BTreeMap::new() };
        for (router, rules) in routers.iter().enumerate() {
            let namesakes = directory.by_name.entry(&rules.name).or_default();
            let is_repeated = match &rules.system_id {
                Some(id) => directory.by_id.insert(id, router).is_some(),
                None => namesakes.iter().any(|&other| routers[other].system_id.is_none()),
            };
            if is_repeated {
                return Err(fault(rules, "it is listed twice"));
            }
            namesakes.push(router);
        }
        Ok(directory)
    }

    fn find(&self, of: &RouterRules, peer: &Peer) -> Result<Option<RouterId>, IrError> {
        // A neighbour that sends no hostname is named by its system id.
        if let Some(&router) = self.by_id.get(&**peer.system_id.as_ref().unwrap_or(&peer.router)) {
            return Ok(Some(router));
        }
        let may_be = |&&router: &&RouterId| {
            peer.system_id.is_none() || self.routers[router].system_id.is_none()
        };
        let mut named = self.by_name.get(&*peer.router).into_iter().flatten().filter(may_be);
        match (named.next(), named.next()) {
            (only, None) => Ok(only.copied()),
            _ => Err(fault(
                of,
                format!("its neighbour {:?} has no system id, and shares its name", peer.router),
            )),
        }
    }
}
