//! The router's ports by their numbers, and what the kernel says of them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::Netlink;
use sidestep_planner::ir;

use super::PortStates;
use super::port::{Health, Port};
use crate::interfaces::{BYPASS_MARK, Placement, Snapshot};

pub(crate) struct Ports {
    by_number: BTreeMap<u8, Port>,
    /// The ports that are no longer wanted, and have yet to be released.
    retired: Vec<(u8, Port)>,
    local_addresses: Vec<IpAddr>,
    states: Arc<PortStates>,
    netlink: Netlink,
}

impl Ports {
    pub(crate) fn new(states: Arc<PortStates>) -> Result<Self> {
        Ok(Self {
            by_number: BTreeMap::new(),
            retired: Vec::new(),
            local_addresses: Vec::new(),
            states,
            netlink: Netlink::open()?,
        })
    }

    pub(crate) fn states(&self) -> &Arc<PortStates> {
        &self.states
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u8, &Port)> {
        self.by_number.iter().map(|(&number, port)| (number, port))
    }

    pub(crate) fn get(&self, number: u8) -> Option<&Port> {
        self.by_number.get(&number)
    }

    pub(crate) fn get_mut(&mut self, number: u8) -> Option<&mut Port> {
        self.by_number.get_mut(&number)
    }

    pub(crate) fn local_addresses(&self) -> &[IpAddr] {
        &self.local_addresses
    }

    pub(super) fn note_local_addresses(&mut self, kernel: &Snapshot) {
        self.local_addresses = kernel.addresses.iter().map(|address| address.net.addr()).collect();
    }

    pub(crate) fn read_kernel(&self) -> std::io::Result<Snapshot> {
        Snapshot::read(&self.netlink)
    }

    /// The port by which the kernel's own routes lead to an address.
    pub(crate) fn routed_to(&self, address: IpAddr) -> Option<u8> {
        let (ifindex, next_hop) = self.netlink.route_to(address, BYPASS_MARK)?;
        let is_next_hop = |number: &u8| {
            let peer = self.get(*number).and_then(|port| port.wanted.peer.as_ref());
            peer.is_some_and(|peer| peer.address == Some(next_hop))
        };
        let on_interface = || self.states.numbers_on(ifindex);
        on_interface().find(is_next_hop).or_else(|| on_interface().next())
    }

    /// The interface and the next hop of the kernel's own route to an address.
    pub(crate) fn kernel_next_hop(&self, address: IpAddr) -> Option<(String, IpAddr)> {
        let (ifindex, next_hop) = self.netlink.route_to(address, BYPASS_MARK)?;
        let interface = self.netlink.interfaces().ok()?.into_iter().find(|it| it.index == ifindex);
        Some((interface?.name, next_hop))
    }

    /// Whether this router can itself deliver to a shared prefix, as the XDP program judges it.
    pub(crate) fn can_deliver(&self, address: IpAddr) -> bool {
        let mut toward_hosts = self.iter().filter(|(_, port)| !port.faces_router());
        match self.routed_to(address).and_then(|number| Some((number, self.get(number)?))) {
            None => self.netlink.route_to(address, BYPASS_MARK).is_some(),
            Some((_, port)) if port.faces_router() => {
                toward_hosts.all(|(number, _)| self.states.is_live(number))
            }
            Some((number, _)) => self.states.is_live(number),
        }
    }

    /// The packets and bytes that the kernel has received on a port, and those that it has sent.
    pub(crate) fn kernel_counts(&self, port: &Port) -> Option<[[u64; 2]; 2]> {
        let interface = self.netlink.interface_named(&port.wanted.interface).ok()??;
        Some([interface.received, interface.sent])
    }

    /// Keeps these ports and retires all others. Returns whether that changes any port, which a
    /// reconciliation must then put into effect.
    pub(crate) fn want(&mut self, wanted: BTreeMap<u8, &ir::Port>) -> bool {
        let is_gone = |number: &u8, port: &mut Port| {
            wanted.get(number).is_none_or(|new| new.interface != port.wanted.interface)
        };
        self.retired.extend(self.by_number.extract_if(.., is_gone));
        let mut has_changed = !self.retired.is_empty();
        for (number, wanted) in wanted {
            has_changed |= self.get(number).is_none_or(|port| port.wanted != *wanted);
            let port = self.by_number.entry(number).or_insert_with(|| Port::new(wanted.clone()));
            port.wanted.clone_from(wanted);
        }
        has_changed
    }

    pub(super) fn take_retired(&mut self) -> Vec<(u8, Port)> {
        std::mem::take(&mut self.retired)
    }

    /// Has a port write its details into the maps. Returns what [`Port::describe`] does.
    pub(super) fn describe(&mut self, placement: Placement) -> bool {
        let port = self.by_number.get_mut(&placement.number);
        port.is_some_and(|port| port.describe(placement, &self.states, &self.netlink))
    }

    /// Whether every port is up, or at worst suspect.
    pub(crate) fn are_all_working(&self) -> bool {
        self.by_number.values().all(|port| matches!(port.health, Health::Up | Health::Suspect(_)))
    }

    /// The names of the ports toward routers that are down.
    pub(crate) fn failed_links(&self) -> Vec<String> {
        let failed =
            self.by_number.values().filter(|port| port.faces_router() && port.has_failed());
        failed.map(|port| port.wanted.name()).collect()
    }

    /// The interfaces toward routers on which all ports meet a condition.
    pub(crate) fn interfaces_where(&self, condition: impl Fn(&Port) -> bool) -> Vec<String> {
        let mut verdicts = BTreeMap::new();
        for port in self.by_number.values().filter(|port| port.faces_router()) {
            *verdicts.entry(&port.wanted.interface).or_insert(true) &= condition(port);
        }
        verdicts.into_iter().filter(|(_, all)| *all).map(|(name, _)| name.clone()).collect()
    }

    /// The ports whose health has changed since the last call, each with what it was.
    pub(crate) fn take_changes(&mut self) -> Vec<(u8, Health)> {
        let has_changed = |(&number, port): (&u8, &mut Port)| {
            port.assess(&self.states, number).map(|before| (number, before))
        };
        self.by_number.iter_mut().filter_map(has_changed).collect()
    }

    /// The part of our own prefixes around `address` that is behind a dead port.
    pub(crate) fn cut_off_hosts(&self, address: IpAddr) -> Option<IpNet> {
        let dead = self
            .iter()
            .filter(|(number, port)| !port.faces_router() && !self.states.is_live(*number));
        let mut behind = dead.flat_map(|(_, port)| {
            let hosts = port.wanted.host.iter().flat_map(|host| &host.addresses);
            hosts.map(|&host| IpNet::from(host)).chain(port.subnets.iter().map(IpNet::trunc))
        });
        behind.find(|prefix| prefix.contains(&address))
    }
}
