//! Joins the agent to the P4 program, neither of which knows the other.

use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_agent::{Counting, Pipeline, Report, SwitchCounters};
use sidestep_api::{Address, Server, Tls};
use sidestep_dataplane_ebpf::router::{PortCounters, Punt};
use sidestep_p4::{Counters, Reason};
use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;

#[derive(Clone)]
pub(crate) struct Bmv2 {
    /// Where its counters are read.
    pub p4runtime: Option<Address>,
    pub tls: Option<Tls>,
    pub device_id: u64,
}

impl Pipeline for Bmv2 {
    fn mtu_frame(&self, port: u16, mtu: u32) -> Vec<u8> {
        sidestep_p4::mtu_frame(port, mtu)
    }

    fn route_frame(&self, destination: IpAddr, port: Option<u16>) -> Vec<u8> {
        sidestep_p4::route_frame(destination, port)
    }

    fn forget_routes_frame(&self) -> Vec<u8> {
        sidestep_p4::forget_routes_frame()
    }

    fn advice_frames(
        &self,
        changed: (Label, IpNet),
        heard: &[(u16, Label, IpNet, &Advice)],
    ) -> Vec<Vec<u8>> {
        sidestep_p4::advice_frames(changed, heard)
    }

    fn read_report<'a>(&self, frame: &'a [u8]) -> Option<Report<'a>> {
        let sidestep_p4::Report { reason, wants_route, port, frame } =
            sidestep_p4::Report::read(frame)?;
        let (reason, room) = match reason {
            None => (None, 0),
            Some(Reason::TooBig { room }) => (Some(Punt::TooBig), room),
            Some(Reason::NoPath) => (Some(Punt::NoPath), 0),
            Some(Reason::UTurn) => (Some(Punt::UTurn), 0),
            Some(Reason::RouterAlert) => (Some(Punt::RouterAlert), 0),
            Some(Reason::Busy) => return Some(Report::Busy),
        };
        Some(Report::Frame { reason, room, wants_route, port, frame })
    }

    fn read_counters(&self, ports: Vec<u16>) -> Option<Counting> {
        let Self { p4runtime, tls, device_id } = self.clone();
        let address = p4runtime?;
        Some(Box::pin(async move {
            let channel = address.connect(Server::Switch, tls.as_ref()).await?;
            let Counters { ports, drops, events, .. } =
                Counters::read(channel, device_id, &ports).await?;
            let ports = ports.into_iter().map(|port| (port.switch_port, of_port(port))).collect();
            Ok(SwitchCounters { ports, drops, events })
        }))
    }
}

fn of_port(counted: sidestep_p4::PortCounters) -> PortCounters {
    let sidestep_p4::PortCounters { rx_packets, rx_bytes, tx_packets, tx_bytes, repaired, .. } =
        counted;
    PortCounters { rx_packets, rx_bytes, tx_packets, tx_bytes, repaired }
}
