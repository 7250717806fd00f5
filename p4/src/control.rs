//! The frames between a switch and the agent beside it.

use sidestep_planner::interpret::PortState;

/// The switch port that is wired to the agent. Routers and hosts use the ports below it.
pub const CONTROL_PORT: u16 = 510;
/// The address of the agent's end of that wire.
pub const CONTROL_MAC: [u8; 6] = [0x02, 0x53, 0x53, 0, 0, 1];

const SWITCH_MAC: [u8; 6] = [0x02, 0x53, 0x53, 0, 0, 2];
const ETHER_TYPE: [u8; 2] = [0x88, 0xb6];

/// The frame that sets all that a switch knows of one port.
///
/// While a live host port's `peer_mac` is all zeros, its packets go to the kernel for routing.
pub fn port_frame(
    switch_port: u16,
    state: PortState,
    own_mac: [u8; 6],
    peer_mac: [u8; 6],
) -> Vec<u8> {
    // The switch reads nine bits, and a larger number must not wrap round to a port in use.
    let port = switch_port.min(CONTROL_PORT + 1).to_be_bytes();
    let state = match state {
        PortState::Dead => 0,
        PortState::Up => 1,
        PortState::Suspect => 2,
    };
    [&SWITCH_MAC[..], &CONTROL_MAC, &ETHER_TYPE, &port, &[state], &own_mac, &peer_mac].concat()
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
