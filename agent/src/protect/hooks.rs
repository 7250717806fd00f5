//! Keeps the programs on the interfaces that lead to neighbours, and off all others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::LOW_IFINDEXES;
use sidestep_linux::{Hook, Interface, Kind, Netlink, Offload, XdpMode};

use super::maps::{Maps, Program};
use super::policy::Surroundings;
use super::relay::Relay;
use crate::Config;
use crate::interfaces::{
    Choice, Ledger, Redirects, Snapshot, drivers, interface_bits, our_xdp_mode,
};
use crate::ports::PortStates;

/// Takes our programs off an interface, and undoes our changes to it.
pub(super) fn withdraw(
    netlink: &Netlink,
    ledger: &mut Ledger,
    interface: &Interface,
) -> Result<()> {
    let Interface { index, name, .. } = interface;
    let xdp = our_xdp_mode(interface);
    if let Some(mode) = xdp {
        netlink.set_xdp(*index, None, mode, true)?;
    }
    if netlink.clear_hooks(*index)? || xdp.is_some() {
        tracing::info!(interface = name, "changed: programs off");
    }
    ledger.restore(netlink, interface);
    Ok(())
}

/// What the programs are wanted for.
#[derive(Clone, Copy)]
pub(super) struct Uses<'a> {
    pub surroundings: &'a Surroundings,
    pub accelerates: bool,
    pub carries_labels: bool,
}

pub(super) struct Hooks {
    config: Arc<Config>,
    netlink: Netlink,
    pub ledger: Ledger,
    redirects: Redirects,
    relay: Option<Relay>,
    /// By interface: how XDP runs there, and why it does not forward.
    pub choices: BTreeMap<u32, Choice>,
}

impl Hooks {
    pub(super) fn new(config: Arc<Config>) -> Result<Self> {
        Ok(Self {
            ledger: Ledger::open(&config.run_dir),
            config,
            netlink: Netlink::open()?,
            redirects: Redirects::open()?,
            relay: None,
            choices: BTreeMap::new(),
        })
    }

    /// A router that never changes a label has no relay.
    pub(super) fn need_relay(&mut self, maps: &mut Maps) -> Result<()> {
        if self.relay.is_none() {
            self.relay = Some(Relay::create(&self.netlink, maps)?);
        }
        Ok(())
    }

    /// Makes the relay again if somebody has removed it, or set it down.
    pub(super) fn mend_relay(&mut self, kernel: &Snapshot, maps: &mut Maps) -> Result<()> {
        if self.relay.take_if(|relay| !relay.works(kernel)).is_none() {
            return Ok(());
        }
        self.remove_other_relays()?;
        self.need_relay(maps)
    }

    pub(super) fn remove_other_relays(&self) -> Result<()> {
        Relay::remove_all_but(&self.netlink, self.relay.as_ref())
    }

    /// Tells the programs which ports each interface has, and then puts them there.
    pub(super) fn attach(
        &mut self,
        kernel: &Snapshot,
        states: &PortStates,
        maps: &mut Maps,
        uses: Uses,
    ) -> Result<()> {
        chain_ports(states);
        self.ledger.keep_only(&kernel.interfaces);
        self.redirects.review(&self.netlink, self.relay.as_ref().map(|relay| relay.ifindex));
        let mut before = std::mem::take(&mut self.choices);
        let mut outcome = Ok(());
        for interface in &kernel.interfaces {
            let numbers: Vec<_> = states.numbers_on(interface.index).collect();
            let old = before.remove(&interface.index);
            let done = match numbers[..] {
                [] if old.is_some() => {
                    self.redirects.forget(interface.index);
                    withdraw(&self.netlink, &mut self.ledger, interface)
                }
                [] => continue,
                _ => self.attach_to(interface, kernel, maps, uses).and_then(|mut choice| {
                    let bits = self.wiring(interface, &numbers, &mut choice, maps, uses)?;
                    numbers.iter().for_each(|&number| states.port(number).set_wiring(bits));
                    if let Some(note) =
                        choice.note.as_ref().filter(|_| old.as_ref() != Some(&choice))
                    {
                        tracing::warn!(interface = interface.name, "{note}");
                    }
                    self.choices.insert(interface.index, choice);
                    Ok(())
                }),
            };
            outcome = outcome.and(done.with_context(|| interface.name.clone()));
        }
        outcome
    }

    /// Takes an earlier agent's programs off the interfaces that are no ports now.
    pub(super) fn withdraw_from_others(&mut self, kernel: &Snapshot) -> Result<()> {
        let is_other =
            |it: &&Interface| !self.choices.contains_key(&it.index) && !Relay::has_name(&it.name);
        let mut others = kernel.interfaces.iter().filter(is_other);
        others.try_for_each(|interface| withdraw(&self.netlink, &mut self.ledger, interface))
    }

    fn attach_to(
        &mut self,
        interface: &Interface,
        kernel: &Snapshot,
        maps: &mut Maps,
        uses: Uses,
    ) -> Result<Choice> {
        let programs = if interface.is_tunnel {
            [Program::TunnelIngress, Program::TunnelEgress]
        } else {
            [Program::Ingress, Program::Egress]
        };
        for (hook, program) in Hook::BOTH.into_iter().zip(programs) {
            let (id, fd) = maps.program(program)?;
            if !self.netlink.hooked(interface.index, hook)?.iter().any(|it| it.program == id) {
                self.netlink
                    .set_hook(interface.index, hook, fd)
                    .context("cannot attach a tc program")?;
                tracing::info!(interface = interface.name, ?hook, "changed: tc program on");
            }
        }
        let mut choice = self.choose_xdp(interface, kernel, uses);
        if let Err(error) = self.set_xdp(interface, maps, choice.mode) {
            let why = drivers::describe_refusal(&self.netlink, interface, error);
            self.ledger.note_refusal(&self.netlink, interface, why.clone());
            choice = Choice { mode: None, note: Some(format!("the kernel forwards: {why}")) };
        }
        Ok(choice)
    }

    fn choose_xdp(&self, interface: &Interface, kernel: &Snapshot, uses: Uses) -> Choice {
        // XDP on a veth turns its peer's segmentation offload off, which would slow all traffic.
        if !(uses.accelerates || uses.carries_labels && interface.kind == Kind::Device) {
            return Choice { mode: None, note: None };
        }
        let is_generic = self.config.generic_xdp;
        let has_driver = interface.is_ethernet
            && matches!(interface.kind, Kind::Device | Kind::Veth | Kind::Tun);
        let foreign = interface
            .program
            .filter(|_| our_xdp_mode(interface).is_none() && !self.config.replace_xdp);
        let hindrance = if let Some((id, _)) = foreign {
            Some(format!("it runs another XDP program (id {id})"))
        } else if let Some(vlan) = kernel.above(interface.index, Kind::Vlan).next() {
            Some(format!("XDP may not see the tags of {}", vlan.name))
        } else if !has_driver {
            Some(format!("no native XDP on a {}", interface.kind))
        } else if !is_generic && !self.redirects.can_start_at(interface.mtu) {
            Some(format!("native XDP at an MTU of {} needs Linux 6.3", interface.mtu))
        } else {
            drivers::obstacle(&self.netlink, interface)
                .or_else(|| self.ledger.refusal(&self.netlink, interface))
        };
        let mode = if is_generic { XdpMode::Generic } else { XdpMode::Driver };
        let bypassed =
            uses.surroundings.obstacle.as_ref().map(|it| format!("XDP would bypass {it}"));
        Choice {
            mode: hindrance.is_none().then_some(mode),
            note: hindrance.or(bypassed).map(|why| format!("the kernel forwards: {why}")),
        }
    }

    fn set_xdp(
        &mut self,
        interface: &Interface,
        maps: &mut Maps,
        wanted: Option<XdpMode>,
    ) -> Result<()> {
        let Interface { index, name, .. } = interface;
        let fast = wanted.map(|_| maps.program(Program::Fast)).transpose()?;
        if wanted.is_some() && interface.program == fast.map(|(id, _)| id).zip(wanted) {
            return Ok(());
        }
        let running = if wanted.is_some() {
            interface.program.map(|it| it.1)
        } else {
            our_xdp_mode(interface)
        };
        if let Some(mode) = running.filter(|&mode| Some(mode) != wanted) {
            // A neighbour's XDP may be redirecting to us, which a veth takes only with XDP or GRO.
            if interface.kind == Kind::Veth {
                self.ledger.keep_polling(&self.netlink, interface);
            }
            self.netlink.set_xdp(*index, None, mode, true)?;
            tracing::info!(interface = name, "changed: XDP program off");
        }
        let Some((mode, (_, fd))) = wanted.zip(fast) else { return Ok(()) };
        if interface.kind == Kind::Device {
            // XDP cannot see a tag that is carried beside the frame.
            self.ledger.set_offload(&self.netlink, interface, Offload::RxVlan, false);
            self.ledger.set_offload(&self.netlink, interface, Offload::Lro, false);
        }
        self.netlink.set_xdp(*index, Some(fd), mode, true)?;
        tracing::info!(interface = name, ?mode, "changed: XDP program on");
        self.redirects.survey();
        Ok(())
    }

    /// What the programs must know of an interface: the bits of a port's `wiring`.
    fn wiring(
        &mut self,
        interface: &Interface,
        numbers: &[u8],
        choice: &mut Choice,
        maps: &mut Maps,
        uses: Uses,
    ) -> Result<u32> {
        if choice.mode.is_some() {
            numbers.iter().try_for_each(|&number| maps.set_exit(number, interface.index))?;
        }
        let takes_redirects = match choice.mode {
            Some(XdpMode::Driver) => {
                self.need_relay(maps)?;
                let netlink = &self.netlink;
                let relay = self.relay.as_ref().map(|it| it.ifindex);
                let are_taken =
                    self.redirects.are_taken(netlink, relay, numbers[0], interface) == Some(true);
                let loss = are_taken
                    .then(|| self.redirects.loss(netlink, relay, numbers[0], interface))
                    .flatten();
                choice.note = choice.note.take().or(loss.clone());
                are_taken && loss.is_none()
            }
            mode => mode.is_some(),
        };
        let of_interface = interface_bits(interface, takes_redirects);
        Ok(of_interface | uses.surroundings.permissions(interface, uses.accelerates))
    }
}

/// Links the ports of the interfaces that share a place in `port_of_ifindex`, in order.
fn chain_ports(states: &PortStates) {
    let mut firsts = BTreeMap::new();
    let bound: BTreeSet<_> =
        states.numbers().filter(|&it| states.port(it).ifindex.get() != 0).collect();
    for &number in bound.iter().rev() {
        let port = states.port(number);
        let place = port.ifindex.get() as usize % LOW_IFINDEXES;
        // The maps count ports from 1, so that 0 can end a chain.
        let next = firsts.insert(place, u32::from(number) + 1);
        port.next_on_lan.set(next.unwrap_or(0));
    }
    for (place, word) in states.state().port_of_ifindex.iter().enumerate() {
        let first = firsts.get(&place).copied().unwrap_or(0);
        if word.get() != first {
            word.set(first);
        }
    }
}
