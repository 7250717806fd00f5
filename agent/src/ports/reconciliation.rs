//! One pass that makes the maps and the interfaces agree with the wanted ports and the kernel.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::Interface;

use super::Ports;
use crate::interfaces::{Attached, Choice, Interfaces, Placement, Snapshot};

pub(crate) struct Reconciliation<'a> {
    pub ports: &'a mut Ports,
    pub kernel: &'a Snapshot,
    /// This is absent beside a software switch or a routing daemon.
    pub interfaces: Option<&'a mut Interfaces>,
    /// A hitless policy starts at this router.
    pub needs_fork: bool,
    /// A software switch already forwards on the ports, and has yet to hear from this agent.
    pub are_inherited: bool,
}

/// A port that is in the maps, and has yet to get the program.
struct Placed<'a> {
    placement: Placement<'a>,
    choice: Option<Choice>,
    knows_neighbour: bool,
}

/// The first port of an interface attaches the program. The others of a LAN share the outcome.
struct FirstPort {
    number: u8,
    attached: Option<Attached>,
}

impl<'a> Reconciliation<'a> {
    /// It only writes the maps, for a caller that attaches programs of its own.
    pub(crate) fn without_xdp(ports: &'a mut Ports, kernel: &'a Snapshot) -> Self {
        let are_inherited = ports.states().has_switch();
        Self { ports, kernel, interfaces: None, needs_fork: false, are_inherited }
    }

    /// An error concerns the router as a whole, and stops no port.
    pub(crate) fn run(mut self) -> Result<()> {
        let kernel = self.kernel;
        self.ports.note_local_addresses(kernel);
        self.release_retired();
        let numbers: Vec<_> = self.ports.iter().map(|(number, _)| number).collect();
        let port_count = numbers.last().map_or(0, |&last| u32::from(last) + 1);
        self.ports.states().state().passive_watch.port_count.set(port_count);
        if numbers.is_empty() {
            return Ok(());
        }

        let hosts = self.interface_names(false);
        let routers = self.interface_names(true);
        let prepared = self.with_xdp(|xdp| xdp.prepare(kernel, &hosts));
        let placed: Vec<_> = numbers.iter().map(|&number| self.place(number)).collect();
        let opened = self.with_xdp(|xdp| xdp.open_edge(kernel, &hosts, &routers));
        let forked =
            if self.needs_fork { self.with_xdp(|xdp| xdp.open_fork(kernel)) } else { Ok(()) };
        let mut first_ports = BTreeMap::new();
        for (number, placed) in numbers.into_iter().zip(placed) {
            let outcome = placed.and_then(|placed| self.start(placed, &mut first_ports));
            self.record(number, outcome);
        }
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.withdraw_from_others(kernel, &[hosts, routers].concat());
        }
        prepared.and(opened).and(forked)
    }

    fn with_xdp(&mut self, step: impl FnOnce(&mut Interfaces) -> Result<()>) -> Result<()> {
        self.interfaces.as_deref_mut().map_or(Ok(()), step)
    }

    fn release_retired(&mut self) {
        for (number, port) in self.ports.take_retired() {
            let name = &port.wanted.interface;
            if !self.is_wanted(name)
                && let Some(interfaces) = &mut self.interfaces
                && let Some(interface) = self.kernel.named(name)
            {
                interfaces.withdraw(interface);
            }
            self.release(number);
        }
    }

    fn is_wanted(&self, interface: &str) -> bool {
        self.ports.iter().any(|(_, port)| port.wanted.interface == interface)
    }

    fn interface_names(&self, toward_routers: bool) -> Vec<&'a str> {
        let ports = self.ports.iter().filter(|(_, port)| port.faces_router() == toward_routers);
        ports.filter_map(|(number, _)| Some(&*self.interface_of(number)?.name)).collect()
    }

    /// A port keeps its interface when that is renamed, unless another port has the new name.
    fn interface_of(&self, number: u8) -> Option<&'a Interface> {
        let renamed = || {
            let ifindex = self.ports.states().port(number).ifindex.get();
            self.kernel.numbered(ifindex).filter(|interface| !self.is_wanted(&interface.name))
        };
        self.kernel.named(&self.ports.get(number)?.wanted.interface).or_else(renamed)
    }

    fn place(&mut self, number: u8) -> Result<Placed<'a>> {
        let interface = self.interface_of(number).context("no such interface")?;
        if self.ports.states().port(number).ifindex.get() != interface.index {
            self.move_to(number, interface.index)?;
        }
        let port = self.ports.get(number).context("no such port")?;
        let has_address = port.wanted.peer.as_ref().is_some_and(|peer| peer.address.is_some());
        ensure!(
            port.wanted.lan().is_none() || has_address || interface.is_tunnel,
            "a neighbour on a LAN is found by its address; give that in the topology"
        );
        let faces_router = port.faces_router();
        let is_probed_host = port.probed_host().is_some();
        let placement = Placement { number, faces_router, interface, kernel: self.kernel };
        let knows_neighbour = self.ports.describe(placement);
        let choice = self.interfaces.as_mut().map(|xdp| xdp.choose(placement)).transpose()?;

        // An agent that takes over a running dataplane must not start with every port down.
        let states = self.ports.states();
        let takes_over = self.are_inherited
            || self.interfaces.as_ref().is_some_and(|xdp| xdp.runs_outdated_program(interface));
        if takes_over && knows_neighbour && interface.has_carrier {
            states.set_liveness(number, liveness::LIVE, true);
        }
        // A host counts as up until it has answered once.
        if !faces_router && (!is_probed_host || states.port(number).timeout_us.get() == 0) {
            states.set_liveness(number, liveness::ANSWERS | liveness::TRUSTED, true);
        }
        states.set_liveness(number, liveness::CARRIER, interface.has_carrier);
        Ok(Placed { placement, choice, knows_neighbour })
    }

    /// Starts a port afresh on another interface.
    fn move_to(&mut self, number: u8, ifindex: u32) -> Result<()> {
        self.release(number);
        let states = self.ports.states();
        // The programs that protect the kernel find a probe's port by the low byte.
        let discriminator = fastrand::u32(1..1 << 24) << 8 | u32::from(number);
        states.port(number).discriminator.set(discriminator);
        // A router that is not ours counts as up until it has answered once.
        states.set_liveness(number, liveness::ANSWERS | liveness::TRUSTED, states.kernel_forwards);
        states.port(number).ifindex.set(ifindex);
        self.bind(ifindex)
    }

    /// `first_ports` is keyed by interface index.
    fn start(
        &mut self,
        Placed { placement, choice, knows_neighbour }: Placed,
        first_ports: &mut BTreeMap<u32, FirstPort>,
    ) -> Result<Option<Choice>> {
        let states = self.ports.states();
        let Placement { number, interface, .. } = placement;
        let attached = match first_ports.get(&interface.index) {
            Some(first) => {
                states.port(number).set_wiring(states.port(first.number).wiring.get());
                first.attached.clone()
            }
            None => {
                let attaching = self.interfaces.as_mut().zip(choice);
                let attached = attaching.map(|(xdp, it)| xdp.attach(placement, it)).transpose()?;
                first_ports
                    .insert(interface.index, FirstPort { number, attached: attached.clone() });
                attached
            }
        };
        let can_send = attached.as_ref().is_none_or(|attached| attached.can_send);
        states.set_liveness(number, liveness::READY, knows_neighbour && can_send);
        states.tell_switch(number);
        Ok(attached.map(|attached| attached.choice))
    }

    fn record(&mut self, number: u8, outcome: Result<Option<Choice>>) {
        let Some(port) = self.ports.get_mut(number) else { return };
        let interface = &port.wanted.interface;
        match outcome {
            Ok(choice) => {
                if let Some(new) = choice.as_ref().filter(|_| choice != port.choice) {
                    tracing::info!(interface, note = new.note, "in {} mode", new.kind().name());
                }
                port.choice = choice;
                port.problem = None;
            }
            Err(error) => {
                let problem = format!("{error:#}");
                if port.problem.as_ref() != Some(&problem) {
                    tracing::warn!(interface, "port unusable: {problem}");
                    port.choice = None;
                    port.problem = Some(problem);
                    self.release(number);
                }
            }
        }
    }

    /// Tells the program which ports an interface has.
    fn bind(&mut self, ifindex: u32) -> Result<()> {
        let numbers: Vec<_> = self.ports.states().numbers_on(ifindex).collect();
        self.with_xdp(|xdp| xdp.bind(&numbers, ifindex))
    }

    fn release(&mut self, number: u8) {
        let ifindex = self.ports.states().clear(number);
        if ifindex != 0 {
            // This fails if the interface has gone, and then so will its other ports.
            _ = self.bind(ifindex);
        }
    }
}
