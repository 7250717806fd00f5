//! Numbers and names each router's ports: its links in file order, then what faces hosts.

use std::collections::HashMap;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::error::PlanError;
use crate::Depth;
use crate::ir::{Peer, PeerLan, PlanLink, Port, PortHost, PortId};
use crate::topology::{RouterId, Topology, Uplink};

/// A BMv2 switch numbers its neighbours on LANs below this.
const SWITCH_PORTS: u16 = 510;

pub(super) fn max_depth(topology: &Topology, router: RouterId) -> Depth {
    let network = topology.settings.max_depth;
    topology.routers[router].max_depth.map_or(network, |own| own.min(network))
}

/// A port, with what the file says of it.
struct Draft {
    interface: Option<String>,
    switch_port: Option<u16>,
    peer: Option<Peer>,
    host: Option<PortHost>,
}

pub(super) fn lay_out(topology: &Topology) -> Result<(Vec<Vec<Port>>, Vec<PlanLink>), PlanError> {
    let mut drafts: Vec<Vec<Draft>> = topology.routers.iter().map(|_| Vec::new()).collect();
    let mut add = |router: RouterId, draft| {
        drafts[router].push(draft);
        PortId::new(drafts[router].len() - 1)
            .ok_or_else(|| PlanError::TooManyPorts(topology.routers[router].name.clone()))
    };

    let mut links = Vec::with_capacity(topology.links.len());
    for (id, link) in topology.links.iter().enumerate() {
        let [a, b] = &link.ends;
        let max_depth = max_depth(topology, a.router).min(max_depth(topology, b.router));
        let lan = link.lan.map(|lan| topology.lans[lan].name.clone());
        let [port_a, port_b] = [(a, b), (b, a)].map(|(local, remote)| {
            let router = topology.routers[remote.router].name.clone();
            let lan = lan.clone().map(|name| PeerLan { name, switch_port: 0 });
            let peer = Some(Peer {
                router,
                system_id: None,
                link: id,
                address: remote.address,
                max_depth,
                lan,
            });
            let interface = local.interface.clone();
            add(local.router, Draft { interface, switch_port: local.switch_port, peer, host: None })
        });
        links.push(PlanLink {
            routers: link.routers(),
            ports: [port_a?, port_b?],
            metrics: [a.metric, b.metric],
            srlg: link.srlg.clone(),
            lan,
        });
    }
    for (host, addresses) in topology.hosts.iter().zip(topology.host_addresses()) {
        let known = PortHost {
            addresses: addresses.map(|net| net.addr()).to_vec(),
            mac: host.mac,
            is_multihomed: host.is_multihomed(),
        };
        for Uplink { router, interface, switch_port } in host.uplinks() {
            add(router, Draft { interface, switch_port, peer: None, host: Some(known.clone()) })?;
        }
    }
    for (id, router) in topology.routers.iter().enumerate() {
        for name in &router.interfaces {
            add(
                id,
                Draft { interface: Some(name.clone()), switch_port: None, peer: None, host: None },
            )?;
        }
    }
    Ok((drafts.into_iter().map(fill_in).collect(), links))
}

/// Unnamed ports become `eth1`, `eth2` and so on, past the names that the file has taken.
fn fill_in(drafts: Vec<Draft>) -> Vec<Port> {
    let names: Vec<_> = drafts.iter().filter_map(|draft| draft.interface.clone()).collect();
    let numbers: Vec<_> = drafts.iter().filter_map(|draft| draft.switch_port).collect();
    let mut free_names = (1..).map(|n| format!("eth{n}")).filter(|name| !names.contains(name));
    let mut free_numbers = (1..).filter(|number| !numbers.contains(number));
    let mut of_lans = HashMap::new();
    let fill = |Draft { interface, switch_port, mut peer, host }| {
        let mut settle = || {
            let name = interface.clone().or_else(|| free_names.next()).unwrap_or_default();
            (name, switch_port.or_else(|| free_numbers.next()).unwrap_or_default())
        };
        let lan = peer.as_mut().and_then(|peer| peer.lan.as_mut());
        let (interface, switch_port) = match &lan {
            Some(lan) => of_lans.entry(lan.name.clone()).or_insert_with(settle).clone(),
            None => settle(),
        };
        if let Some(lan) = lan {
            lan.switch_port = switch_port;
        }
        Port { interface, switch_port, peer, host }
    };
    let mut ports: Vec<_> = drafts.into_iter().map(fill).collect();
    number_lan_neighbours(&mut ports);
    ports
}

/// Each neighbour's number comes from a hash of its port's name, so that it outlasts a change to
/// the other members.
fn number_lan_neighbours(ports: &mut [Port]) {
    let mut taken: Vec<_> = ports.iter().map(|port| port.switch_port).collect();
    for port in ports.iter_mut().filter(|port| port.lan().is_some()) {
        let first = (FxBuildHasher.hash_one(port.name()) % u64::from(SWITCH_PORTS)) as u16;
        let mut numbers = (first..SWITCH_PORTS).chain(0..first);
        port.switch_port = numbers.find(|number| !taken.contains(number)).unwrap_or(SWITCH_PORTS);
        taken.push(port.switch_port);
    }
}
