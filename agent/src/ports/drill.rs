//! Has traffic avoid working ports for a while, as it avoids suspect ones. So a route with no
//! backup stays where it is.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::Janitor;

use super::PortStates;

/// If the agent freezes, its drill ends this long after it should have.
const GRACE: Duration = Duration::from_millis(500);

/// A drill lasts until it is dropped, or until the agent dies.
pub(crate) struct Drill {
    states: Arc<PortStates>,
    numbers: Vec<u8>,
    _janitor: Janitor,
}

impl Drill {
    /// The ports must be up.
    pub(crate) fn start(states: Arc<PortStates>, numbers: Vec<u8>, most: Duration) -> Result<Self> {
        let orders: Vec<_> = numbers.iter().filter_map(|&it| states.order_for_switch(it)).collect();
        let undo = || {
            for &number in &numbers {
                states.port(number).liveness.set_bits(liveness::DRILL, false);
                states.note_impairment(number);
            }
            for (ifindex, frame) in &orders {
                _ = states.socket.send(*ifindex, frame);
            }
        };
        // SAFETY: `undo` only writes to atomics, and sends frames that are made already.
        let janitor = unsafe { Janitor::start(Some(most + GRACE), states.socket.as_fd(), undo) };
        let janitor = janitor.context("cannot start the process that ends the drill")?;
        numbers.iter().for_each(|&number| states.set_liveness(number, liveness::DRILL, true));
        Ok(Self { states, numbers, _janitor: janitor })
    }
}

impl Drop for Drill {
    fn drop(&mut self) {
        self.numbers.iter().for_each(|&it| self.states.set_liveness(it, liveness::DRILL, false));
    }
}
