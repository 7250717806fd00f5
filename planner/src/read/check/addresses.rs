//! Every host address has one owner, and prefixes have a bounded number of sets of them.

use std::collections::HashMap;

use ipnet::IpNet;

use super::{Checked, Place};
use crate::read::error::quote;
use crate::read::limits::MAX_EXIT_SETS;
use crate::topology::{RouterId, Topology};

/// The routers of each attached prefix.
pub(super) type Owners = HashMap<IpNet, Vec<RouterId>>;

pub(super) fn check(topology: &Topology) -> Checked<Owners> {
    hosts(topology)?;
    let mut owners = Owners::new();
    for (router, prefixes) in topology.attached_prefixes().into_iter().enumerate() {
        prefixes.into_iter().for_each(|prefix| owners.entry(prefix).or_default().push(router));
    }
    for (host, addresses) in topology.hosts.iter().zip(topology.host_addresses()) {
        let automatic = addresses.into_iter().filter(|address| !host.addresses.contains(address));
        for prefix in automatic.map(|address| IpNet::from(address.addr())) {
            let mut others = owners.get(&prefix).into_iter().flatten();
            let Some(&other) = others.find(|&&it| !host.routers().any(|own| own == it)) else {
                continue;
            };
            let item = topology.routers[other].prefixes.iter().position(|&net| net == prefix);
            let cause =
                format!("{} has {prefix} through automatic host addresses", quote(&host.name));
            return Place::new("router", other, "prefixes").item(item.unwrap_or(0)).refuse(cause);
        }
    }
    if topology.exits().shared.len() > MAX_EXIT_SETS {
        let cause = format!("prefixes are shared by more than {MAX_EXIT_SETS} sets of routers");
        return Place::new("router", 0, "prefixes").refuse(cause);
    }
    Ok(owners)
}

fn hosts(topology: &Topology) -> Checked {
    let mut owners = HashMap::new();
    for (id, (host, assigned)) in topology.hosts.iter().zip(topology.host_addresses()).enumerate() {
        let place = Place::new("host", id, "addresses");
        for (item, address) in host.addresses.iter().map(IpNet::addr).enumerate() {
            if host.addresses[..item].iter().any(|net| net.addr().is_ipv4() == address.is_ipv4()) {
                return place.item(item).refuse("a host has at most one IPv4 and one IPv6 address");
            }
            if address.is_unspecified() || address.is_multicast() || address.is_loopback() {
                return place.item(item).refuse(format!("{address} cannot be a host's address"));
            }
        }
        for address in assigned.map(|net| net.addr()) {
            if let Some(owner) = owners.insert(address, &host.name) {
                return place.refuse(format!("{address} already belongs to {}", quote(owner)));
            }
        }
    }
    Ok(())
}
