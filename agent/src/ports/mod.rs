//! Ports: which interface each is, who is behind it, and whether it is live.

mod carrier;
pub(crate) mod detector;
mod drill;
mod echoes;
mod host_probe;
mod ladder;
mod link;
mod moments;
mod neighbour;
mod poller;
mod port;
pub(crate) mod probe;
mod states;
mod target;
mod watch;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use sidestep_dataplane_ebpf::frame::IPV4;
use sidestep_dataplane_ebpf::router::{EDGE_MAC, liveness, wiring};
use sidestep_linux::{Change, Interface, Netlink, word_mac};
use sidestep_planner::ir;

pub(crate) use self::drill::Drill;
pub(crate) use self::echoes::Echoes;
pub(crate) use self::neighbour::other_end;
pub(crate) use self::port::{Cause, Health, Port};
pub(crate) use self::states::PortStates;
pub use self::target::Method;
pub(crate) use self::target::{Ends, Target, UNNUMBERED};
pub(crate) use self::watch::Watcher;
use crate::interfaces::{BYPASS_MARK, Choice, Interfaces, Placement, Snapshot};
use crate::rules::Rules;

pub(crate) struct Ports {
    by_number: BTreeMap<u8, Port>,
    /// Out of the rules, but not yet released.
    retired: Vec<(u8, Port)>,
    /// The router's own addresses.
    local: Vec<IpAddr>,
    /// A software switch is already forwarding on them, and has not yet heard from this agent.
    are_inherited: bool,
    /// What last went wrong that concerns no one port.
    trouble: Option<String>,
    /// A hitless policy starts here.
    needs_fork: bool,
    states: Arc<PortStates>,
    netlink: Netlink,
    /// Absent beside a software switch or a routing daemon.
    interfaces: Option<Interfaces>,
}

/// How the program runs on an interface, and whether frames are known to leave by it.
type Attached = (Choice, bool);

/// A port that is in the table, and has yet to get the program.
struct Placed<'a> {
    placement: Placement<'a>,
    choice: Option<Choice>,
    knows_neighbour: bool,
}

impl Ports {
    pub(crate) fn new(states: Arc<PortStates>, interfaces: Option<Interfaces>) -> Result<Self> {
        Ok(Self {
            by_number: BTreeMap::new(),
            retired: Vec::new(),
            local: Vec::new(),
            are_inherited: states.has_switch(),
            trouble: None,
            needs_fork: false,
            states,
            netlink: Netlink::open()?,
            interfaces,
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
        &self.local
    }

    /// The port by which the kernel's own routes lead to an address.
    pub(crate) fn routed_to(&self, address: IpAddr) -> Option<u8> {
        let (ifindex, next_hop) = self.netlink.route_to(address, BYPASS_MARK)?;
        let has_it = |number: &u8| {
            let peer = self.get(*number).and_then(|port| port.wanted.peer.as_ref());
            peer.is_some_and(|peer| peer.address == Some(next_hop))
        };
        let on_it = || self.states.numbers_on(ifindex);
        on_it().find(has_it).or_else(|| on_it().next())
    }

    /// The interface and the next hop of the kernel's own route to an address.
    pub(crate) fn kernels_way(&self, address: IpAddr) -> Option<(String, IpAddr)> {
        let (ifindex, next_hop) = self.netlink.route_to(address, BYPASS_MARK)?;
        let interface = self.netlink.interfaces().ok()?.into_iter().find(|it| it.index == ifindex);
        Some((interface?.name, next_hop))
    }

    /// Whether this router's own way to a shared prefix works, as the XDP program judges it.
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

    /// Hands the program an IPv4 packet, as the kernel's routes do.
    pub(crate) fn send_into_edge(&self, packet: &[u8]) {
        let mac = word_mac(EDGE_MAC);
        let frame = [&mac[..], &mac, &IPV4.to_be_bytes(), packet].concat();
        let edge = self.interfaces.as_ref().and_then(Interfaces::edge);
        if let Some(Err(error)) = edge.map(|edge| self.states.socket.send(edge, &frame)) {
            tracing::debug!(%error, "a frame was not sent");
        }
    }

    /// Keeps the ports of these rules in service, and no others. The running rules come first.
    pub(crate) fn follow_rules(&mut self, in_use: &[&Arc<Rules>]) {
        if let Some(newest) = in_use.last() {
            self.states.set_probes(newest.ir.probes);
        }
        if let (Some(interfaces), Some(running)) = (&mut self.interfaces, in_use.first()) {
            interfaces.route(running);
        }
        let wanted =
            in_use.iter().flat_map(|rules| rules.numbers.iter().copied().zip(&rules.ir.ports));
        let needs_fork = in_use.iter().any(|rules| rules.replicates());
        let needed_fork = std::mem::replace(&mut self.needs_fork, needs_fork);
        if self.want(wanted.collect()) || needs_fork && !needed_fork {
            self.reconcile();
        }
        self.are_inherited = false;
        self.write_routes();
    }

    pub(crate) fn hear(&mut self, change: Change) {
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.hear(change);
        }
    }

    /// Returns whether there are more to write.
    pub(crate) fn write_routes(&mut self) -> bool {
        self.interfaces.as_mut().is_some_and(Interfaces::write_routes)
    }

    pub(crate) fn check_stale_hosts(&mut self, ifindex: u32) {
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.check_stale_hosts(ifindex);
        }
    }

    /// Keeps these ports in service, and no others, for a caller that has just read the kernel.
    pub(crate) fn serve(
        &mut self,
        wanted: BTreeMap<u8, &ir::Port>,
        kernel: &Snapshot,
    ) -> Result<()> {
        self.want(wanted);
        self.follow(kernel)
    }

    /// Returns whether that changes any port.
    fn want(&mut self, wanted: BTreeMap<u8, &ir::Port>) -> bool {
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

    /// Whether only another look at the kernel can mend something.
    pub(crate) fn need_another_look(&mut self) -> bool {
        let is_amiss = self
            .by_number
            .values()
            .any(|port| !matches!(port.health, Health::Up | Health::Suspect(_)));
        let has_changed =
            self.interfaces.as_mut().is_none_or(Interfaces::have_surroundings_changed);
        is_amiss || has_changed || self.trouble.is_some()
    }

    /// What should have been set up for the router as a whole, and could not be.
    pub(crate) fn troubles(&self) -> impl Iterator<Item = String> {
        let of_routes = self.interfaces.as_ref().and_then(Interfaces::trouble);
        self.trouble.as_deref().into_iter().chain(of_routes).map(Into::into)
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

    /// Reads the kernel's interfaces and neighbours, and makes the port table agree.
    pub(crate) fn reconcile(&mut self) {
        let kernel = Snapshot::read(&self.netlink).context("cannot read the interfaces");
        let outcome = kernel.and_then(|kernel| self.follow(&kernel));
        let trouble = outcome.err().map(|error| format!("{error:#}"));
        if let Some(new) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            tracing::error!("{new}");
        }
        self.trouble = trouble;
    }

    /// What fails for the router as a whole stops no port.
    fn follow(&mut self, kernel: &Snapshot) -> Result<()> {
        self.local = kernel.addresses.iter().map(|address| address.net.addr()).collect();
        for (number, port) in std::mem::take(&mut self.retired) {
            let name = &port.wanted.interface;
            let is_in_use = self.by_number.values().any(|port| port.wanted.interface == *name);
            if let (Some(interfaces), Some(interface), false) =
                (&mut self.interfaces, kernel.named(name), is_in_use)
            {
                interfaces.withdraw(interface);
            }
            self.release(number);
        }
        let numbers: Vec<_> = self.by_number.keys().copied().collect();
        self.states
            .state()
            .passive_watch
            .port_count
            .set(numbers.last().map_or(0, |&last| u32::from(last) + 1));
        if numbers.is_empty() {
            return Ok(());
        }

        let [hosts, routers] = [false, true].map(|faces_router| {
            let ports = self.iter().filter(|(_, port)| port.faces_router() == faces_router);
            let name = |(number, _)| Some(&*self.interface_of(number, kernel)?.name);
            ports.filter_map(name).collect::<Vec<_>>()
        });
        let prepared = self.interfaces.as_mut().map_or(Ok(()), |xdp| xdp.prepare(kernel, &hosts));
        let placed: Vec<_> = numbers.iter().map(|&number| self.place(number, kernel)).collect();
        let opened =
            self.interfaces.as_mut().map_or(Ok(()), |xdp| xdp.open_edge(kernel, &hosts, &routers));
        let forking = self.interfaces.as_mut().filter(|_| self.needs_fork);
        let forked = forking.map_or(Ok(()), |xdp| xdp.open_fork(kernel));
        let mut attached = BTreeMap::new();
        for (number, placed) in numbers.into_iter().zip(placed) {
            let outcome = placed.and_then(|placed| self.start(placed, &mut attached));
            self.record(number, outcome);
        }
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.withdraw_from_others(kernel, &[hosts, routers].concat());
        }
        prepared.and(opened).and(forked)
    }

    /// A port keeps its interface when that is renamed, unless another port has the new name.
    fn interface_of<'a>(&self, number: u8, kernel: &'a Snapshot) -> Option<&'a Interface> {
        let is_unclaimed =
            |it: &&Interface| self.iter().all(|(_, port)| port.wanted.interface != it.name);
        let renamed =
            || kernel.numbered(self.states.port(number).ifindex.get()).filter(is_unclaimed);
        kernel.named(&self.get(number)?.wanted.interface).or_else(renamed)
    }

    fn place<'a>(&mut self, number: u8, kernel: &'a Snapshot) -> Result<Placed<'a>> {
        let interface = self.interface_of(number, kernel).context("no such interface")?;
        if self.states.port(number).ifindex.get() != interface.index {
            self.release(number);
            // The programs that protect the kernel find a probe's port by the low byte.
            let discriminator = fastrand::u32(1..1 << 24) << 8 | u32::from(number);
            self.states.port(number).discriminator.set(discriminator);
            // A router that is not ours counts as up until it has answered once.
            let on_trust = self.states.kernel_forwards;
            self.states.set_liveness(number, liveness::ANSWERS | liveness::TRUSTED, on_trust);
            self.states.port(number).ifindex.set(interface.index);
            self.bind(interface.index)?;
        }
        let port = self.by_number.get_mut(&number).context("no such port")?;
        let has_address = port.wanted.peer.as_ref().is_some_and(|peer| peer.address.is_some());
        ensure!(
            port.wanted.lan().is_none() || has_address || interface.is_tunnel,
            "a neighbour on a LAN is found by its address; give that in the topology"
        );
        let is_probed = port.faces_router() || port.probed_host().is_some();
        let placement = Placement { number, faces_router: port.faces_router(), interface, kernel };
        let knows_neighbour = port.describe(placement, &self.states, &self.netlink);
        let choice = self.interfaces.as_mut().map(|xdp| xdp.choose(placement)).transpose()?;

        // Whoever takes over a running dataplane must not start with every port down.
        let takes_over = self.are_inherited
            || self.interfaces.as_ref().is_some_and(|xdp| xdp.runs_outdated_program(interface));
        if takes_over && knows_neighbour && interface.has_carrier {
            self.states.set_liveness(number, liveness::LIVE, true);
        }
        // A host counts as up until it has answered once.
        if !placement.faces_router && (!is_probed || self.states.port(number).timeout_us.get() == 0)
        {
            self.states.set_liveness(number, liveness::ANSWERS | liveness::TRUSTED, true);
        }
        self.states.set_liveness(number, liveness::CARRIER, interface.has_carrier);
        Ok(Placed { placement, choice, knows_neighbour })
    }

    /// `done` has, by interface, what came of attaching the program for an earlier port.
    fn start(
        &mut self,
        Placed { placement, choice, knows_neighbour }: Placed,
        done: &mut BTreeMap<u32, (u8, Option<Attached>)>,
    ) -> Result<Option<Choice>> {
        let attached = match done.get(&placement.interface.index) {
            Some((first, attached)) => {
                self.states
                    .port(placement.number)
                    .set_wiring(self.states.port(*first).wiring.get());
                attached.clone()
            }
            None => {
                let attaching = self.interfaces.as_mut().zip(choice);
                let attached = attaching.map(|(xdp, it)| xdp.attach(placement, it)).transpose()?;
                done.insert(placement.interface.index, (placement.number, attached.clone()));
                attached
            }
        };
        let can_send = attached.as_ref().is_none_or(|(_, can_send)| *can_send);
        self.states.set_liveness(placement.number, liveness::READY, knows_neighbour && can_send);
        self.states.tell_switch(placement.number);
        Ok(attached.map(|(choice, _)| choice))
    }

    fn record(&mut self, number: u8, outcome: Result<Option<Choice>>) {
        let Some(port) = self.by_number.get_mut(&number) else { return };
        let interface = &port.wanted.interface;
        match outcome {
            Ok(choice) => {
                if let Some(new) = choice.as_ref().filter(|_| choice != port.choice) {
                    tracing::info!(interface, note = new.note, "in {} mode", new.kind().name());
                }
                (port.choice, port.problem) = (choice, None);
            }
            Err(error) => {
                let problem = format!("{error:#}");
                if port.problem.as_ref() != Some(&problem) {
                    tracing::warn!(interface, "port unusable: {problem}");
                    (port.choice, port.problem) = (None, Some(problem));
                    self.release(number);
                }
            }
        }
    }

    /// Tells the program which ports an interface has.
    fn bind(&mut self, ifindex: u32) -> Result<()> {
        let numbers: Vec<_> = self.states.numbers_on(ifindex).collect();
        self.interfaces.iter_mut().try_for_each(|xdp| xdp.bind(&numbers, ifindex))
    }

    fn release(&mut self, number: u8) {
        let entry = self.states.port(number);
        self.states.set_liveness(number, u32::MAX, false);
        let ifindex = entry.ifindex.get();
        entry.ifindex.set(0);
        entry.peer_mac.set(0);
        entry.timeout_us.set(0);
        entry.silence.set(0);
        entry.wiring.set_bits(wiring::TAPPED, false);
        self.states.moments(number).forget();
        self.states.set_target(number, Target::default());
        self.states.set_watch(number, Default::default());
        if ifindex != 0 {
            // It fails if the interface has gone, and then so will its other ports.
            _ = self.bind(ifindex);
        }
    }
}
