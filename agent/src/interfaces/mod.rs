//! Puts the program on the kernel's interfaces, and sets up what it needs around them.

mod choice;
mod cpu_trials;
pub(crate) mod drivers;
mod host_policy;
mod ledger;
mod redirects;
mod remote_routes;
mod snapshot;
mod stale_hosts;
mod steering;
mod veths;
mod wiring_bits;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::frame::LABEL_LEN;
use sidestep_dataplane_ebpf::router::wiring;
use sidestep_linux::{
    Change, Interface, Kind, Netlink, Offload, TableRoute, XdpMode, program_name,
};

pub(crate) use self::choice::Choice;
use self::choice::Facts;
use self::host_policy::HostPolicy;
pub(crate) use self::ledger::Ledger;
use self::redirects::ONE_PAGE_MTU;
pub(crate) use self::redirects::Redirects;
use self::remote_routes::RemoteRoutes;
pub(crate) use self::remote_routes::source;
pub(crate) use self::snapshot::{Snapshot, is_routable};
use self::stale_hosts::StaleHosts;
pub(crate) use self::steering::BYPASS_MARK;
use self::veths::{Ends, Pair, run_program};
pub(crate) use self::veths::{add_veth_pair, remove_veth_pair};
use self::wiring_bits::ORDINARY_MTU;
pub(crate) use self::wiring_bits::{bits_where, interface_bits};
use crate::Config;
use crate::rules::Rules;
use crate::trouble::Trouble;
use crate::xdp::PortTables;

const IPV6_MINIMUM_MTU: u32 = 1280;

/// The mode in which an interface runs an XDP program of ours, from this release or another.
pub(crate) fn our_xdp_mode(interface: &Interface) -> Option<XdpMode> {
    let (id, mode) = interface.program?;
    program_name(id).is_ok_and(|name| name.starts_with("sidestep")).then_some(mode)
}

/// Whether it is an end of one of an agent's own veth pairs.
pub(crate) fn is_own_veth(interface: &Interface) -> bool {
    let number = interface.name.strip_prefix("sidestep");
    interface.kind == Kind::Veth
        && number.is_some_and(|it| it.len() == 1 && it.parse::<u8>().is_ok())
}

/// Removes the routing rules and the routes that lead the kernel's packets into the edge.
pub(crate) fn stop_steering(netlink: &Netlink) -> Result<()> {
    steering::stop(netlink)?;
    RemoteRoutes::remove(netlink)
}

/// Removes the edge, the relay and the fork.
pub(crate) fn remove_veths(netlink: &Netlink) -> Result<()> {
    [Pair::Edge, Pair::Relay, Pair::Fork].into_iter().try_for_each(|pair| pair.remove(netlink))
}

/// A port, and the interface that it has now.
#[derive(Clone, Copy)]
pub(crate) struct Placement<'a> {
    pub number: u8,
    pub faces_router: bool,
    pub interface: &'a Interface,
    pub kernel: &'a Snapshot,
}

/// What came of putting the program on an interface.
#[derive(Clone)]
pub(crate) struct Attached {
    pub choice: Choice,
    /// Whether it is known yet how frames leave by the interface.
    pub can_send: bool,
}

pub(crate) struct Interfaces {
    config: Arc<Config>,
    tables: PortTables,
    netlink: Netlink,
    edge: Option<Ends>,
    relay: Option<Ends>,
    ledger: Ledger,
    redirects: Redirects,
    host_policy: HostPolicy,
    routes: RemoteRoutes,
    writing_routes: Trouble,
    /// Whether the kernel's routing rules, or its local routes, may have changed.
    is_routing_stale: bool,
    stale_hosts: StaleHosts,
    /// The MTU at which each driver agreed to run the program.
    agreed_mtus: BTreeMap<u32, u32>,
}

impl Interfaces {
    pub(crate) fn new(config: Arc<Config>, tables: PortTables) -> Result<Self> {
        Ok(Self {
            ledger: Ledger::open(&config.run_dir),
            config,
            tables,
            netlink: Netlink::open()?,
            edge: None,
            relay: None,
            redirects: Redirects::open()?,
            host_policy: HostPolicy::default(),
            routes: RemoteRoutes::default(),
            writing_routes: Trouble::default(),
            is_routing_stale: true,
            stale_hosts: StaleHosts::default(),
            agreed_mtus: BTreeMap::new(),
        })
    }

    /// The first step of a reconciliation: fills the maps with what concerns no one port.
    pub(crate) fn prepare(&mut self, kernel: &Snapshot, hosts: &[&str]) -> Result<()> {
        self.host_policy = HostPolicy::read(hosts.iter().copied());
        self.ledger.keep_only(&kernel.interfaces);
        self.redirects.survey();
        self.stale_hosts.watch(self.tables.state(), &kernel.neighbours);
        self.tables.set_local_addresses(kernel.addresses.iter().map(|own| own.net.addr()))?;
        self.relay = Pair::Relay.find(kernel);
        if let Some(relay) = &self.relay {
            Pair::Relay.bind(relay, &mut self.tables)?;
        }
        self.edge = Pair::Edge.find(kernel);
        if self.edge.is_none() {
            self.tables.state().edge_ifindex.set(0);
            self.edge = Some(Pair::Edge.create(&self.netlink, &self.tables)?);
        }
        self.edge.iter().try_for_each(|edge| Pair::Edge.bind(edge, &mut self.tables))
    }

    /// With no ports, the interface is forgotten.
    pub(crate) fn bind(&mut self, numbers: &[u8], ifindex: u32) -> Result<()> {
        if numbers.is_empty() {
            self.redirects.forget(ifindex);
            self.agreed_mtus.remove(&ifindex);
        }
        self.tables.bind(numbers, ifindex)
    }

    pub(crate) fn runs_outdated_program(&self, interface: &Interface) -> bool {
        interface.program.is_some_and(|(id, _)| id != self.tables.program.identity.id)
            && our_xdp_mode(interface).is_some()
    }

    /// The second step. It changes no interface, so that a new build knows every port before it
    /// gets its first packet.
    pub(crate) fn choose(&mut self, placement: Placement) -> Result<Choice> {
        let Placement { interface, kernel, .. } = placement;
        let running = our_xdp_mode(interface);
        let is_foreign = running.is_none() && !self.config.replace_xdp;
        let via_kernel = self.config.hosts_via_kernel && !placement.faces_router;
        let facts = Facts {
            interface,
            kernel,
            flag: (via_kernel.then_some("--hosts-via-kernel"))
                .or(self.config.generic_xdp.then_some("--generic-xdp")),
            foreign_program: interface.program.filter(|_| is_foreign).map(|(id, _)| id),
            refusal: drivers::obstacle(&self.netlink, interface)
                .or_else(|| self.ledger.refusal(&self.netlink, interface)),
            firewall: self
                .host_policy
                .firewall
                .clone()
                .filter(|_| !self.config.hosts_bypass_firewall),
            takes_redirects: self.takes_redirects(placement),
            can_redirect: self.redirects.can_start_at(interface.mtu),
        };
        let choice =
            if placement.faces_router { facts.toward_router()? } else { facts.toward_hosts() };
        if choice.mode.is_none() || running.is_some() {
            self.describe_wiring(placement, choice.mode.and(running))?;
        }
        Ok(choice)
    }

    /// The third step: has the kernel send remote prefixes to this build of the program.
    pub(crate) fn open_edge(
        &mut self,
        kernel: &Snapshot,
        hosts: &[&str],
        routers: &[&str],
    ) -> Result<()> {
        // The edge's MTU leaves room for one label on the widest link. The kernel itself then
        // fragments or refuses a packet that no link could carry.
        let widest = routers.iter().filter_map(|name| Some(kernel.named(name)?.mtu)).max();
        let widest = widest.unwrap_or(ORDINARY_MTU).min(crate::MAX_MTU);
        let mtu = widest.saturating_sub(LABEL_LEN as u32).max(IPV6_MINIMUM_MTU);

        let can_redirect = self.redirects.can_start_at(mtu);
        for (pair, ends) in [(Pair::Edge, &self.edge), (Pair::Relay, &self.relay)] {
            let Some(ends) = ends else { continue };
            let mode = if can_redirect { pair.mode() } else { XdpMode::Generic };
            run_program(&ends.xdp, &self.netlink, &self.tables, mode)?;
        }
        let Some(Ends { bare, .. }) = &self.edge else { return Ok(()) };
        if bare.mtu != mtu {
            self.netlink.set_mtu(bare.index, mtu)?;
        }
        self.routes.survey(kernel, bare.index, routers);
        steering::steer_hosts(&self.netlink, kernel, hosts, routers)?;
        self.routes.write_some(&self.netlink)
    }

    /// The last step puts the program on the interface, or falls back if the driver refuses it.
    pub(crate) fn attach(&mut self, placement: Placement, mut choice: Choice) -> Result<Attached> {
        let interface = placement.interface;
        let mut current = interface.program;
        if choice.mode.is_some() && interface.kind == Kind::Device {
            // Some drivers refuse the program while they merge segments.
            self.ledger.set_offload(&self.netlink, interface, Offload::Lro, false);
        }
        if choice.mode == Some(XdpMode::Driver)
            && let Err(error) = self.set_program(interface, &mut current, choice.mode)
        {
            let why = drivers::describe_refusal(&self.netlink, interface, error);
            self.ledger.note_refusal(&self.netlink, interface, why.clone());
            choice = Choice::new(placement.faces_router, Some(why));
        }
        if choice.mode != Some(XdpMode::Driver) {
            self.set_program(interface, &mut current, choice.mode)
                .context("cannot attach the XDP program")?;
        }
        if let Some(mode) = choice.mode {
            self.set_offloads(placement, mode);
        }
        let (can_send, detour) = self.describe_wiring(placement, choice.mode)?;
        choice.note = detour.or(choice.note);
        Ok(Attached { choice, can_send })
    }

    /// Replaces a program of the same mode in one step, which loses no packet.
    fn set_program(
        &mut self,
        interface: &Interface,
        current: &mut Option<(u32, XdpMode)>,
        wanted: Option<XdpMode>,
    ) -> std::io::Result<()> {
        let name = &interface.name;
        let ifindex = interface.index;
        let program = self.tables.program.clone();
        // Some drivers check the MTU only as a program goes on, and lose longer frames later.
        let agreed_mtu = *self.agreed_mtus.entry(ifindex).or_insert(interface.mtu);
        let must_ask_again = wanted == Some(XdpMode::Driver)
            && interface.mtu > agreed_mtu.max(ONE_PAGE_MTU)
            && !self.redirects.receives_long_frames(interface);
        let is_left_alone = wanted.is_none() && our_xdp_mode(interface).is_none();
        if let Some((_, mode)) =
            current.take_if(|(_, mode)| !is_left_alone && (Some(*mode) != wanted || must_ask_again))
        {
            self.netlink.set_xdp(ifindex, None, mode, true)?;
            tracing::info!(interface = name, "changed: XDP program off");
        }
        let Some(mode) = wanted else { return Ok(()) };
        if *current != Some((program.identity.id, mode)) {
            self.netlink.set_xdp(ifindex, Some(program.fd()), mode, current.is_some())?;
            let replaced = current.map(|(id, _)| id);
            tracing::info!(interface = name, ?mode, replaced, "changed: XDP program on");
            self.agreed_mtus.insert(ifindex, interface.mtu);
            self.redirects.survey();
        }
        Ok(())
    }

    fn set_offloads(&mut self, Placement { interface, kernel, .. }: Placement, mode: XdpMode) {
        let mut set = |offload, on| self.ledger.set_offload(&self.netlink, interface, offload, on);
        let has_vlans = kernel.above(interface.index, Kind::Vlan).next().is_some();
        // XDP cannot see a tag that is carried beside the frame. On a veth, the sender decides
        // that.
        match interface.kind {
            Kind::Device => set(Offload::RxVlan, false),
            Kind::Veth if has_vlans => set(Offload::TxVlan, false),
            _ => {}
        }
        // In generic mode, a veth takes the neighbour's redirects only with GRO on.
        if interface.kind == Kind::Veth && mode == XdpMode::Generic {
            set(Offload::Gro, true);
        }
    }

    /// The index of the kernel's end.
    pub(crate) fn edge(&self) -> Option<u32> {
        self.edge.as_ref().map(|edge| edge.bare.index)
    }

    fn takes_redirects(&mut self, placement: Placement) -> Option<bool> {
        let edge = self.edge();
        self.redirects.are_taken(&self.netlink, edge, placement.number, placement.interface)
    }

    /// Tells the program how frames leave by a port. Returns whether that is known yet, and why
    /// they cannot leave directly in driver mode.
    fn describe_wiring(
        &mut self,
        placement: Placement,
        mode: Option<XdpMode>,
    ) -> Result<(bool, Option<String>)> {
        let Placement { number, interface, kernel, .. } = placement;
        let are_taken = (mode == Some(XdpMode::Driver)).then(|| self.takes_redirects(placement));
        let detour = match are_taken.flatten() {
            Some(true) => self.redirects.loss(&self.netlink, self.edge(), number, interface),
            Some(false) => Some("it takes no XDP redirects, so frames leave by the kernel".into()),
            None => None,
        };
        let is_direct = are_taken.map_or(Some(false), |known| known.map(|_| detour.is_none()));
        if placement.faces_router && is_direct == Some(false) && self.relay.is_none() {
            let relay = Pair::Relay.create(&self.netlink, &self.tables)?;
            Pair::Relay.bind(self.relay.insert(relay), &mut self.tables)?;
        }
        let bits = interface_bits(interface, is_direct == Some(true))
            | bits_where([(wiring::GENERIC, mode == Some(XdpMode::Generic))])
            | self.host_policy.bits(kernel, interface.index);
        self.tables.state().ports[usize::from(number)].set_wiring(bits);
        Ok((is_direct.is_some(), detour))
    }

    pub(crate) fn open_fork(&mut self, kernel: &Snapshot) -> Result<()> {
        let ends = Pair::Fork
            .find(kernel)
            .map_or_else(|| Pair::Fork.create(&self.netlink, &self.tables), Ok)?;
        for end in [&ends.bare, &ends.xdp] {
            run_program(end, &self.netlink, &self.tables, Pair::Fork.mode())?;
        }
        Pair::Fork.bind(&ends, &mut self.tables)
    }

    /// Leaves an interface as it was before it became a port.
    pub(crate) fn withdraw(&mut self, interface: &Interface) {
        let mut current = interface.program;
        if let Err(error) = self.set_program(interface, &mut current, None) {
            tracing::warn!(interface = interface.name, "cannot take the program off: {error}");
        }
        self.ledger.restore(&self.netlink, interface);
    }

    /// Takes the program off the interfaces that are no ports. An earlier agent may have left it
    /// there.
    pub(crate) fn withdraw_from_others(&mut self, kernel: &Snapshot, ports: &[&str]) {
        let is_other = |it: &&Interface| !ports.contains(&&*it.name) && !is_own_veth(it);
        for interface in kernel.interfaces.iter().filter(is_other) {
            if our_xdp_mode(interface).is_some() {
                self.withdraw(interface);
            }
        }
    }

    /// Whether something has changed that no notice tells of.
    pub(crate) fn have_surroundings_changed(&mut self) -> bool {
        self.redirects.review(&self.netlink, self.edge()) || self.host_policy.has_changed()
    }

    pub(crate) fn trouble(&self) -> Option<&str> {
        self.writing_routes.current()
    }

    pub(crate) fn check_stale_hosts(&mut self, slot: usize) {
        self.stale_hosts.check(self.tables.state(), &self.netlink, slot);
    }

    /// Has the remote prefixes of these rules routed.
    pub(crate) fn route(&mut self, rules: &Arc<Rules>) {
        self.routes.want(rules);
    }

    pub(crate) fn hear(&mut self, change: Change) {
        self.is_routing_stale |=
            !matches!(change, Change::Route(route) if route.table != TableRoute::LOCAL);
        self.routes.hear(change);
    }

    /// Returns whether there are more to write.
    pub(crate) fn write_routes(&mut self) -> bool {
        if std::mem::take(&mut self.is_routing_stale) {
            let is_plain = steering::is_routing_plain(&self.netlink).unwrap_or(false);
            self.tables.state().has_plain_routing.set(is_plain.into());
        }
        if self.routes.has_work() {
            self.writing_routes
                .note("not all far prefixes are routed", self.routes.write_some(&self.netlink));
        }
        self.routes.has_work()
    }
}
