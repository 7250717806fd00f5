//! Reads what a software switch reports: that it is busy, or a frame that it cannot handle alone.

use sidestep_dataplane_ebpf::router::Punt;

use super::{Orders, Report};
use crate::Config;
use crate::ports::Ports;
use crate::slow::{Punted, destination_of};

/// Acts on a report that came in by this interface. Returns the frame that it has for the slow
/// path.
pub(crate) fn hear<'a>(
    config: &Config,
    ports: &Ports,
    ifindex: u32,
    bytes: &'a [u8],
) -> Option<Punted<'a>> {
    match read(config, bytes).filter(|_| ports.states().leads_to_switch(ifindex))? {
        Report::Busy => {
            ports.states().note_busy_switch();
            None
        }
        Report::Frame { reason, room, wants_route, port, frame } => {
            if wants_route
                && let Some(destination) = destination_of(frame)
                && let Some(pipeline) = config.pipeline.clone()
            {
                Orders(pipeline).set_route(ports, destination);
            }
            // A switch that lacks the route cannot tell whether the sender needs advice.
            let reason = reason.unwrap_or(Punt::UTurn);
            let port = Some(port_in(ports, port, frame)?);
            Some(Punted { reason, port, room, stale_slot: 0, frame })
        }
    }
}

fn read<'a>(config: &Config, bytes: &'a [u8]) -> Option<Report<'a>> {
    match config.switch.as_ref().and_then(|switch| (switch.expired_frame)(bytes)) {
        Some((port, frame)) => {
            let reason = Some(Punt::TtlExpired);
            Some(Report::Frame { reason, room: 0, wants_route: false, port, frame })
        }
        None => config.pipeline.as_ref()?.read_report(bytes),
    }
}

/// The port by which a frame came in, given the switch's number for its interface.
fn port_in(ports: &Ports, switch_port: u16, frame: &[u8]) -> Option<u8> {
    let (first, _) = ports.iter().find(|(_, port)| {
        port.wanted.lan().map_or(port.wanted.switch_port, |lan| lan.switch_port) == switch_port
    })?;
    let states = ports.states();
    Some(states.sender_of(states.port(first).ifindex.get(), frame).unwrap_or(first))
}
