//! The frame that circles through a hop, and the ports that it passes.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use etherparse::PacketBuilder;
use sidestep_agent::rig::Rig;
use sidestep_dataplane_ebpf::frame::{Entry, IPV4, IPV6, MPLS};
use sidestep_dataplane_ebpf::wire::CIRCUIT_FRAME;

/// A host behind P4, to which the router under test forwards.
pub(super) const REMOTE_HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 4, 2));
pub(super) const TO_EITHER: &[(u32, &str)] = &[(2, "lap"), (3, "lap")];

/// How a word of the frame changes from lap to lap: at which offset, and in which bits.
#[derive(Clone, Copy)]
pub(super) enum Change {
    None,
    Scatter(u32, u32),
    Count(u32, u32),
    /// Scatters these bits of an unlabelled packet's IPv4 destination, and mends its checksum.
    Destination(u32),
    /// Gives an unlabelled packet each of the listed destinations in turn.
    Listed,
}

/// Ports are numbered as the rig's.
#[derive(Clone, Copy)]
pub(super) struct Course {
    pub frame: [u8; CIRCUIT_FRAME],
    pub entry: u32,
    /// Each port that frames leave by, and the program on its peer.
    pub exits: &'static [(u32, &'static str)],
    pub change: Change,
    /// The port by which the second frame of `lap_twice` enters.
    pub copy_entry: u32,
}

impl Course {
    pub(super) fn new(
        entry: u32,
        labels: &[u32],
        to: IpAddr,
        exits: &'static [(u32, &'static str)],
    ) -> Result<Self> {
        let frame = frame(entry, labels, &[], to)?;
        Ok(Self { frame, entry, exits, change: Change::None, copy_entry: entry })
    }
}

/// `shim` lies between the labels and the IP header.
pub(super) fn frame(
    port: u32,
    labels: &[u32],
    shim: &[u8],
    to: IpAddr,
) -> Result<[u8; CIRCUIT_FRAME]> {
    let (builder, ether_type) = match to {
        IpAddr::V4(to) => (PacketBuilder::ipv4([10, 0, 1, 2], to.octets(), 64), IPV4),
        IpAddr::V6(to) => (PacketBuilder::ipv6([0xfd; 16], to.octets(), 64), IPV6),
    };
    let ether_type = if labels.is_empty() { ether_type } else { MPLS };
    let mut frame =
        [&Rig::own_mac(port)[..], &Rig::peer_mac(port), &ether_type.to_be_bytes()].concat();
    for (index, &label) in labels.iter().enumerate() {
        frame.extend(Entry::new(label, 0, index + 1 == labels.len(), 64).0.to_be_bytes());
    }
    frame.extend(shim);
    let builder = builder.udp(9, 9);
    let payload = vec![0; CIRCUIT_FRAME - frame.len() - builder.size(0)];
    builder.write(&mut frame, &payload)?;
    Ok(frame[..].try_into()?)
}
