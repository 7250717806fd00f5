//! What the agent needs of a software switch's program, which it does not know.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::pin::Pin;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{PortCounters, Punt};
use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;

/// Writes and reads the frames on the switch's veth, and reads its counters. Ports are the
/// switch's.
pub trait Pipeline: Send + Sync {
    fn mtu_frame(&self, port: u16, mtu: u32) -> Vec<u8>;
    /// Says by which port, if any, the kernel's route leads to a router.
    fn route_frame(&self, destination: IpAddr, port: Option<u16>) -> Vec<u8>;
    fn forget_routes_frame(&self) -> Vec<u8>;
    /// `heard` is all the advice that stands, now that some has come, gone or been renewed.
    fn advice_frames(
        &self,
        changed: (Label, IpNet),
        heard: &[(u16, Label, IpNet, &Advice)],
    ) -> Vec<Vec<u8>>;
    fn read_report<'a>(&self, frame: &'a [u8]) -> Option<Report<'a>>;
    /// `None` if the agent has not been told where to ask.
    fn read_counters(&self, ports: Vec<u16>) -> Option<Counting>;
}

pub type Counting = Pin<Box<dyn Future<Output = Result<SwitchCounters>> + Send>>;

pub enum Report<'a> {
    /// Frames wait long in the switch, the neighbours' probes among them.
    Busy,
    Frame {
        /// With no reason, the switch only wants the route.
        reason: Option<Punt>,
        /// For a frame that is too big: the longest IP packet that would have fitted.
        room: u32,
        wants_route: bool,
        port: u16,
        frame: &'a [u8],
    },
}

#[derive(Default)]
pub struct SwitchCounters {
    pub ports: BTreeMap<u16, PortCounters>,
    /// These two have the XDP program's names, where it counts the same.
    pub drops: Vec<(&'static str, u64)>,
    pub events: Vec<(&'static str, u64)>,
}
