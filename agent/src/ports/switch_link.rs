//! The veth by which a software switch hears of its ports.

use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::Long;
use sidestep_linux::{Mac, Netlink, since_boot};
use sidestep_planner::interpret::PortState;

use crate::Switch;

/// A busy switch says so every few milliseconds, but on a busy machine it must wait for its turn.
const BUSY_FOR: Duration = Duration::from_millis(300);

pub(super) struct SwitchLink {
    pub ifindex: u32,
    pub port_frame: fn(u16, PortState, Mac, Mac) -> Vec<u8>,
    /// In nanoseconds of the monotonic clock.
    busy_until: Long,
}

impl SwitchLink {
    pub(super) fn open(switch: &Switch) -> Result<Self> {
        let netlink = Netlink::open()?;
        let name = &switch.control_interface;
        let interface = netlink.interface_named(name)?;
        let ifindex = interface.with_context(|| format!("there is no interface {name:?}"))?.index;
        netlink.set_mac(ifindex, switch.control_mac)?;
        Ok(Self { ifindex, port_frame: switch.port_frame, busy_until: Long::default() })
    }

    pub(super) fn note_busy(&self) {
        self.busy_until.set((since_boot() + BUSY_FOR).as_nanos() as u64);
    }

    pub(super) fn is_busy(&self) -> bool {
        since_boot() < Duration::from_nanos(self.busy_until.get())
    }
}
