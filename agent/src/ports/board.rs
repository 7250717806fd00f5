//! What the real-time thread shares with the rest of the agent. Nothing here takes a lock.

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::Word;
use sidestep_dataplane_ebpf::router::{MAX_PORTS, Port, State, liveness};
use sidestep_planner::topology::Probes;
use tokio::sync::Notify;

use crate::Config;
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_linux::{Mac, Netlink, PacketSocket, word_mac};

pub(crate) struct Board {
    state: Mapped<State>,
    /// One more than the highest port number in use.
    pub(super) port_count: Word,
    pub(super) interval_us: Word,
    pub(super) multiplier: Word,
    /// The IPv4 address that each port's probes are from and to.
    pub(super) probe_addresses: [Word; MAX_PORTS],
    pub(super) switch_ports: [Word; MAX_PORTS],
    /// Raised after a write to the liveness map.
    pub changed: Notify,
    pub socket: PacketSocket,
    switch: Option<SwitchLink>,
}

struct SwitchLink {
    ifindex: u32,
    port_frame: fn(u16, bool, Mac, Mac) -> Vec<u8>,
}

impl Board {
    pub(crate) fn new(state: Mapped<State>, config: &Config, netlink: &Netlink) -> Result<Self> {
        let switch = config.switch.as_ref().map(|switch| {
            let name = &switch.control_interface;
            let interface = netlink.interface_named(name)?;
            let ifindex =
                interface.with_context(|| format!("there is no interface {name:?}"))?.index;
            netlink.set_mac(ifindex, switch.control_mac)?;
            anyhow::Ok(SwitchLink { ifindex, port_frame: switch.port_frame })
        });
        let board = Self {
            state,
            port_count: Word::default(),
            interval_us: Word::default(),
            multiplier: Word::default(),
            probe_addresses: std::array::from_fn(|_| Word::default()),
            switch_ports: std::array::from_fn(|_| Word::default()),
            changed: Notify::new(),
            socket: PacketSocket::open(0)?,
            switch: switch.transpose()?,
        };
        board.state().ports.iter().for_each(|port| port.advice.set(0));
        board.set_probes(Probes::default());
        Ok(board)
    }

    pub(crate) fn state(&self) -> &State {
        &self.state[0]
    }

    pub(crate) fn port(&self, number: u8) -> &Port {
        &self.state().ports[usize::from(number)]
    }

    pub(crate) fn is_live(&self, number: u8) -> bool {
        self.port(number).liveness.get() == liveness::LIVE
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = u8> + use<> {
        (0..=u8::MAX).take(self.port_count.get() as usize)
    }

    pub(crate) fn number_of(&self, ifindex: u32) -> Option<u8> {
        self.numbers().find(|&number| self.port(number).ifindex.get() == ifindex)
    }

    pub(crate) fn set_probes(&self, probes: Probes) {
        self.interval_us.set(probes.interval_us);
        self.multiplier.set(probes.multiplier.into());
    }

    pub(super) fn has_switch(&self) -> bool {
        self.switch.is_some()
    }

    /// The one write that moves all of a port's traffic.
    pub(crate) fn set_liveness(&self, number: u8, bits: u32, on: bool) {
        if self.port(number).liveness.set_bits(bits, on) {
            self.tell_switch(number);
            self.changed.notify_one();
        }
    }

    pub(crate) fn tell_switch(&self, number: u8) {
        let (Some(switch), port) = (&self.switch, self.port(number)) else { return };
        let switch_port = self.switch_ports[usize::from(number)].get() as u16;
        // The other thread may change the port while we send, and its frame must not be overtaken.
        loop {
            let is_live = self.is_live(number);
            let frame = (switch.port_frame)(
                switch_port,
                is_live,
                word_mac(port.own_mac.get()),
                word_mac(port.peer_mac.get()),
            );
            // A lost frame is made good by the next periodic one.
            _ = self.socket.send(switch.ifindex, &frame);
            if is_live == self.is_live(number) {
                return;
            }
        }
    }
}
