//! One router's rules, as its maps number the ports.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sidestep_dataplane_ebpf::router::MAX_SERVICES;
use sidestep_planner::ir::{Hitless, Port, PortId, RouterRules};

/// The IR, and the number that each of its ports has in the maps.
///
/// A number stays with its port from plan to plan, because liveness is not part of a plan.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rules {
    pub ir: RouterRules,
    pub numbers: Vec<u8>,
    /// The number of each hitless policy. It stays too, so that the policy keeps its sequence
    /// numbers and its history.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<u8>,
}

/// On a LAN, a port is known by its neighbour. Elsewhere it is known by its interface, whoever is
/// behind that.
fn is_same(old: &Port, new: &Port) -> bool {
    let [old_peer, new_peer] = [old, new].map(|port| port.peer.as_ref().map(|peer| &peer.router));
    old.interface == new.interface && (old.lan().or(new.lan()).is_none() || old_peer == new_peer)
}

impl Rules {
    pub(crate) fn number(&self, port: PortId) -> u8 {
        self.numbers[port.index()]
    }

    pub(crate) fn port_numbered(&self, number: u8) -> Option<PortId> {
        PortId::new(self.numbers.iter().position(|&n| n == number)?)
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(self.numbers.len() == self.ir.ports.len(), "not every port has a number");
        let are_in_range = self.services.iter().all(|&it| usize::from(it) < MAX_SERVICES);
        ensure!(
            self.services.len() == self.ir.hitless.len() && are_in_range,
            "not every hitless policy has a number"
        );
        Ok(self.ir.check()?)
    }

    pub(crate) fn numbered(ir: RouterRules, running: Option<&Self>) -> Result<Self> {
        let ports = running.map(|old| (&old.ir.ports[..], &old.numbers[..]));
        let numbers = renumber(&ir.ports, ports, is_same);
        let numbers = numbers.context("the old and new rules have over 256 ports between them")?;
        let is_same_end = |old: &Hitless, new: &Hitless| {
            old.policy == new.policy && old.copies.is_some() == new.copies.is_some()
        };
        let services = running.map(|old| (&old.ir.hitless[..], &old.services[..]));
        let services =
            renumber(&ir.hitless, services, is_same_end).context("too many hitless policies")?;
        Ok(Self { ir, numbers, services })
    }

    /// Whether a hitless policy starts here.
    pub(crate) fn replicates(&self) -> bool {
        self.ir.hitless.iter().any(|policy| policy.copies.is_some())
    }
}

/// Gives each item the number that it had, or one that none of the old ones has.
fn renumber<T>(
    new: &[T],
    old: Option<(&[T], &[u8])>,
    is_same: impl Fn(&T, &T) -> bool,
) -> Option<Vec<u8>> {
    let (old, taken) = old.unwrap_or_default();
    let mut free = (0..=u8::MAX).filter(|number| !taken.contains(number));
    let number = |item| {
        old.iter().position(|it| is_same(it, item)).map(|at| taken[at]).or_else(|| free.next())
    };
    new.iter().map(number).collect()
}
