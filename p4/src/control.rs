//! The frames between a switch and the agent beside it.

use std::net::IpAddr;

use sidestep_planner::interpret::PortState;

use crate::fields::widen;

/// The switch port that leads to the agent. Routers and hosts use the ports below it.
pub const CONTROL_PORT: u16 = 510;
/// The address of the agent's end of that link.
pub const CONTROL_MAC: [u8; 6] = [0x02, 0x53, 0x53, 0, 0, 1];

const SWITCH_MAC: [u8; 6] = [0x02, 0x53, 0x53, 0, 0, 2];
pub(crate) const ETHER_TYPE: [u8; 2] = [0x88, 0xb6];
/// The switch reads nine bits, and a larger number must not wrap round to a port in use.
const NO_PORT: u16 = CONTROL_PORT + 1;
const SHORTEST_FRAME: usize = 60;

/// What a frame other than [`port_frame`] sets, numbered as in the program's `headers.p4`.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    Mtu = 1,
    Advice = 2,
    Route = 3,
    ForgetRoutes = 4,
}

impl Order {
    /// An older program reads the frame as saying that [`NO_PORT`] is dead.
    pub(crate) fn frame(self, fields: &[&[u8]]) -> Vec<u8> {
        let kind = ((self as u16) << 9 | NO_PORT).to_be_bytes();
        let mut frame = [&SWITCH_MAC[..], &CONTROL_MAC, &ETHER_TYPE, &kind, &[0]].concat();
        frame.extend(fields.concat());
        frame.resize(frame.len().max(SHORTEST_FRAME), 0);
        frame
    }
}

/// The frame that sets all that a switch knows of one port.
///
/// While a live host port's `peer_mac` is all zeros, its packets go to the kernel for routing.
pub fn port_frame(
    switch_port: u16,
    state: PortState,
    own_mac: [u8; 6],
    peer_mac: [u8; 6],
) -> Vec<u8> {
    let port = switch_port.min(NO_PORT).to_be_bytes();
    let state = match state {
        PortState::Dead => 0,
        PortState::Up => 1,
        PortState::Suspect => 2,
    };
    [&SWITCH_MAC[..], &CONTROL_MAC, &ETHER_TYPE, &port, &[state], &own_mac, &peer_mac].concat()
}

/// The frame that sets a port's MTU. Until then, no packet is too big for it.
pub fn mtu_frame(switch_port: u16, mtu: u32) -> Vec<u8> {
    Order::Mtu.frame(&[&switch_port.min(NO_PORT).to_be_bytes(), &mtu.to_be_bytes()])
}

/// The frame that says by which port, if any, the kernel's route to an address leads to a router.
pub fn route_frame(destination: IpAddr, switch_port: Option<u16>) -> Vec<u8> {
    let (version, bits) = widen(destination);
    let port = switch_port.map_or(NO_PORT, |port| port.min(NO_PORT));
    Order::Route.frame(&[&(u16::from(version) << 9 | port).to_be_bytes(), &bits.to_be_bytes()])
}

/// The frame that undoes every [`route_frame`] so far.
pub fn forget_routes_frame() -> Vec<u8> {
    Order::ForgetRoutes.frame(&[])
}

/// If the switch is reporting a frame whose TTL ran out: the port it came in by, and the frame.
pub fn expired_frame(frame: &[u8]) -> Option<(u16, &[u8])> {
    let after_addresses = frame.strip_prefix(&CONTROL_MAC)?.get(6..)?;
    let (port, original) = after_addresses.strip_prefix(&ETHER_TYPE)?.split_first_chunk()?;
    Some((u16::from_be_bytes(*port), original))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_report_of_expiry_is_parsed() {
        let report = [&CONTROL_MAC[..], &[9; 6], &ETHER_TYPE, &[1, 4], b"frame"].concat();
        assert_eq!(expired_frame(&report), Some((260, &b"frame"[..])));
        assert!((0..16).all(|length| expired_frame(&report[..length]).is_none()));
        assert_eq!(expired_frame(&port_frame(1, PortState::Up, [1; 6], [2; 6])), None);
    }
}
