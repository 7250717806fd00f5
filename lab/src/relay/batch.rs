//! Sends delayed frames on their way, many in one call.
//!
//! A frame crosses the rest of the lab inside the call that sends it, and frames that go together
//! share most of that cost. So those of one length are sent as one TCP packet, into a veth of the
//! relay's own. The kernel cuts it into segments, and a program takes their headers off again.

use anyhow::Result;
use etherparse::PacketBuilder;
use sidestep_dataplane_ebpf::wire::BATCH_HEADERS;
use sidestep_linux::{End, Netlink, PacketSocket, Sysfs, queues};

use crate::wire;

/// The names and indexes of the veth's two ends. The indexes are below those of the wires.
const VETH: [(&str, u32); 2] = [("relay0", 998), ("relay1", 999)];
const OFFLOAD_HEADER: usize = 10;
/// A veth's ring holds 256 frames.
const MOST_FRAMES: usize = 48;
const MOST_BYTES: usize = 60_000;

pub(super) struct Batch {
    socket: PacketSocket,
    /// The interface that the frames leave by.
    egress: u32,
    frame_length: usize,
    frames: Vec<u8>,
    packet: Vec<u8>,
}

impl Batch {
    pub(super) fn new(netlink: &Netlink, object: &aya::Ebpf) -> Result<Self> {
        let [(name, sender), (_, unpacker)] = VETH;
        // An earlier relay may have left it.
        _ = netlink.delete_interface(sender);
        let ends = VETH.map(|(name, index)| End { name, index, mac: [2; 6], namespace: None });
        let interfaces = netlink.interfaces()?;
        let wires = interfaces.iter().filter(|interface| interface.index > unpacker);
        let mtu = wires.map(|wire| wire.mtu).max().unwrap_or(0) + BATCH_HEADERS as u32;
        netlink.add_veth(ends, mtu.max(1500), queues::count() as u32)?;
        queues::steer_by_cpu(Sysfs::open().ok().as_ref(), name);
        wire::attach(netlink, object, "unpack", unpacker)?;
        [sender, unpacker].into_iter().try_for_each(|end| netlink.set_up(end, true))?;
        let socket = PacketSocket::open(0)?;
        socket.take_offload_headers()?;
        socket.set_send_buffer(256 * MOST_BYTES)?;
        Ok(Self { socket, egress: 0, frame_length: 0, frames: Vec::new(), packet: Vec::new() })
    }

    pub(super) fn add(&mut self, egress: u32, frame: &[u8]) {
        let is_full = self.frames.len() + frame.len() > MOST_BYTES.min(MOST_FRAMES * frame.len());
        if is_full || (self.egress, self.frame_length) != (egress, frame.len()) {
            self.send();
        }
        self.egress = egress;
        self.frame_length = frame.len();
        self.frames.extend_from_slice(frame);
    }

    pub(super) fn send(&mut self) {
        const NEEDS_CHECKSUM_AND_TCP_SEGMENTS: u16 = u16::from_ne_bytes([1, 1]);
        const CHECKSUM_START_AND_OFFSET: [u16; 2] = [14 + 20, 16];
        if self.frames.is_empty() {
            return;
        }
        let lengths = [BATCH_HEADERS as u16, self.frame_length as u16];
        let fields = [NEEDS_CHECKSUM_AND_TCP_SEGMENTS].into_iter().chain(lengths);
        self.packet.clear();
        self.packet.extend(fields.chain(CHECKSUM_START_AND_OFFSET).flat_map(u16::to_ne_bytes));
        let mut egress = [0; 6];
        egress[..4].copy_from_slice(&self.egress.to_ne_bytes());
        let headers =
            PacketBuilder::ethernet2([0; 6], egress).ipv4([0; 4], [0; 4], 1).tcp(0, 0, 0, 0);
        if headers.write(&mut self.packet, &self.frames).is_ok() {
            // A wire may lose frames.
            _ = self.socket.send_after(OFFLOAD_HEADER, VETH[0].1, &self.packet);
        }
        self.frames.clear();
    }
}
