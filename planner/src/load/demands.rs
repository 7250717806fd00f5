//! Demands as routers see them: an ingress, a destination prefix and a rate.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::topology::{Exits, Node, RouterId, Topology};

/// All the traffic that enters at one router for one prefix.
#[derive(Clone, Debug)]
pub(crate) struct Stream {
    pub ingress: RouterId,
    pub egress: RouterId,
    pub prefix: IpNet,
    pub rate: f64,
    /// The addresses of the host that it ends at, if it is a declared flow.
    pub host: Option<[IpNet; 2]>,
}

pub(crate) struct Demands {
    pub streams: Vec<Stream>,
    /// The rate asked toward each router that has no prefix to address it by.
    pub unaddressed: BTreeMap<RouterId, f64>,
}

impl Demands {
    pub(crate) fn of(topology: &Topology) -> Self {
        let Exits { own: mut attached, shared } = topology.exits();
        // A router that has only shared prefixes stands for those, and the nearest exit gets them.
        let has_own: Vec<_> = attached.iter().map(|own| !own.is_empty()).collect();
        for (exits, prefixes) in &shared {
            for exit in exits.iter().filter(|exit| !has_own[exit.router]) {
                attached[exit.router].extend(prefixes);
            }
        }
        for prefixes in &mut attached {
            // The two families mostly name the same hosts, so one stands for both.
            if prefixes.iter().any(|prefix| prefix.addr().is_ipv4()) {
                prefixes.retain(|prefix| prefix.addr().is_ipv4());
            }
        }
        let hosts = topology.host_addresses();
        let mut streams = BTreeMap::new();
        let mut unaddressed = BTreeMap::new();
        for demand in &topology.demands {
            let (ingress, egress) =
                (topology.router_of(demand.from), topology.router_of(demand.to));
            if ingress == egress || demand.rate.get() == 0.0 {
                continue;
            }
            let host = match demand.to {
                Node::Host(host) => Some(hosts[host].map(|net| IpNet::from(net.addr()))),
                Node::Router(_) => None,
            };
            let prefixes = host.as_ref().map_or(&attached[egress][..], |both| &both[..1]);
            if prefixes.is_empty() {
                *unaddressed.entry(egress).or_default() += demand.rate.get();
            }
            for &prefix in prefixes {
                let empty = Stream { ingress, egress, prefix, rate: 0.0, host };
                let stream = streams.entry((ingress, prefix)).or_insert(empty);
                stream.rate += demand.rate.get() / prefixes.len() as f64;
                stream.host = stream.host.or(host);
            }
        }
        Self { streams: streams.into_values().collect(), unaddressed }
    }
}
