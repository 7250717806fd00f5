//! Makes the namespaces, and has their links and hosts made.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_planner::topology::{Node, RouterId, Topology};

use super::options::Options;
use super::site::{COMMON_SETTINGS, LOOPBACK, Machine, Site};
use super::{hosts, links};
use crate::daemons::switch;
use crate::lab::Place;
use crate::{Control, Lab};

const ROUTER_SETTINGS: &[(&str, &str)] = &[
    ("ipv4/ip_forward", "1"),
    ("ipv6/conf/all/forwarding", "1"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
];
/// By default the kernel hashes only addresses, and all flows between two hosts would take one
/// path.
const BY_FLOW: &[(&str, &str)] = &[
    ("ipv4/fib_multipath_hash_fields", "0x37"),
    ("ipv6/fib_multipath_hash_fields", "0x37"),
    ("ipv4/fib_multipath_hash_policy", "3"),
    ("ipv6/fib_multipath_hash_policy", "3"),
];
const WIRE_SETTINGS: &[(&str, &str)] = &[("ipv6/conf/default/disable_ipv6", "1")];

pub(super) fn make(lab: &Lab, options: &Options) -> Result<()> {
    let topology = &lab.topology;
    std::fs::create_dir(lab.folder.join("ns"))?;
    let middle = Machine::create(lab, Place::Wires, &[WIRE_SETTINGS])?;
    let hashing = if options.control == Control::Controller { &[] } else { BY_FLOW };
    let settings = [COMMON_SETTINGS, ROUTER_SETTINGS, hashing];
    let mut routers = Vec::new();
    for router in 0..topology.routers.len() {
        let machine = Machine::create(lab, Place::Node(Node::Router(router)), &settings)?;
        for address in Topology::loopbacks(router) {
            machine.netlink.add_address(LOOPBACK, address.into(), true)?;
        }
        routers.push(machine);
    }

    // Loading the program pins the table of wires, so it comes first.
    let object = &lab.load_wire(4096)?;
    let wires = &lab.wires()?;
    let site = Site { lab, options, middle: &middle, routers: &routers, wires, object };
    links::make(&site)?;
    for (host, addresses) in topology.host_addresses().into_iter().enumerate() {
        let made = hosts::make(&site, host, addresses);
        made.with_context(|| format!("cannot make host {}", topology.hosts[host].name))?;
    }
    for (router, address) in addresses_among_hosts(topology) {
        routers[router].netlink.add_address(LOOPBACK, address.into(), true)?;
    }
    for (router, machine) in routers.iter().enumerate() {
        switch::prepare(topology, router, &machine.netlink)?;
    }
    Ok(())
}

/// The first address of each router's block of hosts, which other routers can route an answer to.
fn addresses_among_hosts(topology: &Topology) -> BTreeSet<(RouterId, IpAddr)> {
    let (attached, hosts) = (topology.attached_prefixes(), topology.host_addresses());
    let taken: BTreeSet<_> = hosts.iter().flatten().map(IpNet::addr).collect();
    let mut found = BTreeSet::new();
    for (host, addresses) in topology.hosts.iter().zip(&hosts) {
        for block in addresses.map(|address| address.trunc()) {
            let first = block.hosts().find(|&address| address != block.network());
            let is_free = |first: &IpAddr| !taken.contains(first);
            if attached[host.router].binary_search(&block).is_ok() {
                found.extend(first.filter(is_free).map(|first| (host.router, first)));
            }
        }
    }
    found
}
