//! Reads the copies of frames that a switch sends to its agent.

use crate::control::ETHER_TYPE;

const REPORT_MAC: [u8; 6] = [0x02, 0x53, 0x53, 0, 0, 3];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report<'a> {
    /// With no reason, the switch only wants the route.
    pub reason: Option<Reason>,
    /// The switch asks for the kernel's route to the frame's destination.
    pub wants_route: bool,
    /// The switch port that the frame came in by.
    pub port: u16,
    pub frame: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// It was dropped. `room` is the longest IP packet that would have fitted.
    TooBig { room: u32 },
    /// It was dropped.
    NoPath,
    /// It went back to the neighbour that sent it.
    UTurn,
    /// It is the agent's to forward.
    RouterAlert,
    /// Frames wait long in the switch. The reported frame is just any of them.
    Busy,
}

impl<'a> Report<'a> {
    pub fn read(frame: &'a [u8]) -> Option<Self> {
        let fields = frame.strip_prefix(&REPORT_MAC)?.get(6..)?.strip_prefix(&ETHER_TYPE)?;
        let (port, fields) = fields.split_first_chunk()?;
        let (&[reason, wants_route], fields) = fields.split_first_chunk()?;
        let (room, frame) = fields.split_first_chunk()?;
        let reason = match reason {
            0 => None,
            1 => Some(Reason::TooBig { room: u32::from_be_bytes(*room) }),
            2 => Some(Reason::NoPath),
            3 => Some(Reason::UTurn),
            4 => Some(Reason::RouterAlert),
            5 => Some(Reason::Busy),
            _ => return None,
        };
        Some(Self { reason, wants_route: wants_route != 0, port: u16::from_be_bytes(*port), frame })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_report_is_read_and_never_as_an_expiry() {
        let fields = [1, 4, 1, 0, 0, 0, 5, 0];
        let bytes = [&REPORT_MAC[..], &[9; 6], &ETHER_TYPE, &fields, b"frame"].concat();
        let reason = Some(Reason::TooBig { room: 1280 });
        let wanted = Report { reason, wants_route: false, port: 260, frame: b"frame" };
        assert_eq!(Report::read(&bytes), Some(wanted));
        assert!((0..22).all(|length| Report::read(&bytes[..length]).is_none()));
        assert_eq!(crate::expired_frame(&bytes), None);
    }
}
