//! Keeps the ports, and the XDP program's interfaces, in step with the rules and with the kernel.

use std::sync::Arc;

use anyhow::Context;
use sidestep_linux::Change;

use crate::interfaces::Interfaces;
use crate::ports::{PortStates, Ports, Reconciliation};
use crate::rules::Rules;

pub(super) struct PortSetup {
    /// This is absent beside a software switch.
    interfaces: Option<Interfaces>,
    /// A hitless policy starts at this router.
    needs_fork: bool,
    /// A software switch already forwards on the ports, and has yet to hear from this agent.
    are_inherited: bool,
    /// The last reconciliation's error. A single port's error is kept with that port.
    trouble: Option<String>,
}

impl PortSetup {
    pub(super) fn new(states: &PortStates, interfaces: Option<Interfaces>) -> Self {
        Self { interfaces, needs_fork: false, are_inherited: states.has_switch(), trouble: None }
    }

    /// Keeps the ports of these rules in service, and no others. The running rules come first.
    pub(super) fn follow_rules(&mut self, ports: &mut Ports, in_use: &[&Arc<Rules>]) {
        if let Some(newest) = in_use.last() {
            ports.states().set_probes(newest.ir.probes);
        }
        if let (Some(interfaces), Some(running)) = (&mut self.interfaces, in_use.first()) {
            interfaces.route(running);
        }
        let wanted =
            in_use.iter().flat_map(|rules| rules.numbers.iter().copied().zip(&rules.ir.ports));
        let needed_fork = self.needs_fork;
        self.needs_fork = in_use.iter().any(|rules| rules.replicates());
        let have_ports_changed = ports.want(wanted.collect());
        if have_ports_changed || self.needs_fork && !needed_fork {
            self.reconcile(ports);
        }
        self.are_inherited = false;
        self.write_routes();
    }

    /// Reads the kernel's interfaces and neighbours, and makes the ports agree.
    pub(super) fn reconcile(&mut self, ports: &mut Ports) {
        let kernel = ports.read_kernel().context("cannot read the interfaces");
        let outcome = kernel.and_then(|kernel| {
            let reconciliation = Reconciliation {
                ports,
                kernel: &kernel,
                interfaces: self.interfaces.as_mut(),
                needs_fork: self.needs_fork,
                are_inherited: self.are_inherited,
            };
            reconciliation.run()
        });
        let trouble = outcome.err().map(|error| format!("{error:#}"));
        if let Some(new) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            tracing::error!("{new}");
        }
        self.trouble = trouble;
    }

    /// Whether something is amiss that only another look at the kernel can mend.
    pub(super) fn needs_another_look(&mut self, ports: &Ports) -> bool {
        let has_changed =
            self.interfaces.as_mut().is_none_or(Interfaces::have_surroundings_changed);
        has_changed || !ports.are_all_working() || self.trouble.is_some()
    }

    /// What should have been set up for the router as a whole, and could not be.
    pub(super) fn troubles(&self) -> impl Iterator<Item = String> {
        let of_routes = self.interfaces.as_ref().and_then(Interfaces::trouble);
        self.trouble.as_deref().into_iter().chain(of_routes).map(Into::into)
    }

    /// The index of the kernel's end of the edge.
    pub(super) fn edge(&self) -> Option<u32> {
        self.interfaces.as_ref()?.edge()
    }

    pub(super) fn hear(&mut self, change: Change) {
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.hear(change);
        }
    }

    /// Returns whether there are more to write.
    pub(super) fn write_routes(&mut self) -> bool {
        self.interfaces.as_mut().is_some_and(Interfaces::write_routes)
    }

    pub(super) fn check_stale_hosts(&mut self, slot: usize) {
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.check_stale_hosts(slot);
        }
    }
}
