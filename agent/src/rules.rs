//! One router's rules, as its maps number the ports.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sidestep_planner::ir::{Port, PortId, RouterRules};

/// The IR, and the number that each of its ports has in the maps.
///
/// A number stays with its port from plan to plan, because liveness is not part of a plan.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rules {
    pub ir: RouterRules,
    pub numbers: Vec<u8>,
}

/// On a LAN, a port is its neighbour. Elsewhere it is its interface, whoever is behind that.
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
        Ok(self.ir.check()?)
    }

    pub(crate) fn numbered(ir: RouterRules, running: Option<&Self>) -> Result<Self> {
        let taken = running.map_or(&[][..], |running| &running.numbers);
        let mut free = (0..=u8::MAX).filter(|number| !taken.contains(number));
        let numbers = ir.ports.iter().map(|port| {
            let same = running.and_then(|old| old.ir.ports.iter().position(|it| is_same(it, port)));
            same.map(|index| taken[index]).or_else(|| free.next())
        });
        let numbers = numbers
            .collect::<Option<_>>()
            .context("the old and new rules have over 256 ports between them")?;
        Ok(Self { ir, numbers })
    }
}
