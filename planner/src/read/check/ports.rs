//! Each router's ports: how many, and what they are called.

use std::collections::HashSet;

use super::{Checked, Place};
use crate::read::error::quote;
use crate::read::limits::MAX_PORTS;
use crate::topology::{MAX_HOSTS_PER_ROUTER, RouterId, Topology, Uplink};

/// The kernel's `dev_valid_name`, less `%`, which it would expand.
pub(crate) fn is_interface_name(name: &str) -> bool {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    (1..16).contains(&name.len()) && name != "." && name != ".." && !name.contains(forbidden)
}

struct Ports<'a> {
    topology: &'a Topology,
    counts: Vec<usize>,
    interfaces: HashSet<(RouterId, &'a str)>,
    numbers: HashSet<(RouterId, u16)>,
}

impl<'a> Ports<'a> {
    fn name_of(&self, router: RouterId) -> String {
        quote(&self.topology.routers[router].name)
    }

    fn add(&mut self, router: RouterId, interface: Option<&'a str>, place: Place) -> Checked {
        self.counts[router] += 1;
        if self.counts[router] > MAX_PORTS {
            return place.refuse(format!(
                "{} has more than {MAX_PORTS} ports, counting links, neighbours on LANs, hosts and interfaces",
                self.name_of(router)
            ));
        }
        match interface {
            Some(name) if !is_interface_name(name) => place.refuse(format!(
                "{} is not a Linux interface name: 1 to 15 bytes, without spaces, / : or %",
                quote(name)
            )),
            Some(name) if !self.interfaces.insert((router, name)) => {
                place.refuse(format!("{} uses interface {name:?} twice", self.name_of(router)))
            }
            _ => Ok(()),
        }
    }

    fn number(&mut self, router: RouterId, port: Option<u16>, place: Place) -> Checked {
        match port {
            Some(port) if !self.numbers.insert((router, port)) => {
                place.refuse(format!("{} uses port {port} twice", self.name_of(router)))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn check(topology: &Topology) -> Checked {
    let counts = vec![0; topology.routers.len()];
    let mut ports = Ports { topology, counts, interfaces: HashSet::new(), numbers: HashSet::new() };
    for (id, router) in topology.routers.iter().enumerate() {
        for (item, interface) in router.interfaces.iter().enumerate() {
            ports.add(id, Some(interface), Place::new("router", id, "interfaces").item(item))?;
        }
    }
    // Hosts come before links, so that the port too many is never a default host, which has no line.
    let mut hosts = vec![0; topology.routers.len()];
    for (id, host) in topology.hosts.iter().enumerate() {
        for (uplink, Uplink { router, switch_port, .. }) in host.uplinks().into_iter().enumerate() {
            hosts[router] += 1;
            if hosts[router] > MAX_HOSTS_PER_ROUTER {
                let router = ports.name_of(router);
                let cause = format!("{router} has more than {MAX_HOSTS_PER_ROUTER} hosts");
                return Place::new("host", id, "router").refuse(cause);
            }
            let more = uplink.checked_sub(1).map(|index| &host.more_uplinks[index].interface);
            let interface = more.unwrap_or(&host.interface).as_deref();
            ports.add(router, interface, Place::new("host", id, "interface").item(uplink))?;
            ports.number(router, switch_port, Place::new("host", id, "port").item(uplink))?;
        }
    }
    for (id, link) in topology.links.iter().enumerate().filter(|(_, link)| link.lan.is_none()) {
        let keys = [("a_interface", "a_port"), ("b_interface", "b_port")];
        for (end, (interface, port)) in link.ends.iter().zip(keys) {
            ports.add(end.router, end.interface.as_deref(), Place::new("link", id, interface))?;
            ports.number(end.router, end.switch_port, Place::new("link", id, port))?;
        }
    }
    for lan in 0..topology.lans.len() {
        let members = topology.members_of(lan);
        for (item, end) in members.iter().enumerate() {
            let place = Place::new("lan", lan, "members").item(item);
            // Each other member is a port.
            ports.counts[end.router] += members.len() - 2;
            ports.add(end.router, end.interface.as_deref(), place)?;
            ports.number(end.router, end.switch_port, place)?;
        }
    }
    Ok(())
}
