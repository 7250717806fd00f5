//! A packet that the rules mistreat, and its path.

use ipnet::IpNet;
use serde::Serialize;

use super::network::Failure;
use crate::ir::{PortId, Stack};
use crate::topology::RouterId;

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub kind: FaultKind,
    pub destination: IpNet,
    pub failure: Option<Failure>,
    pub path: Vec<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    Loop,
    /// A router has no rule for the top label, or cannot send so many labels on.
    BadLabel,
    NoRoute,
    /// A router takes the packet for a shorter prefix of its own.
    Misdelivery,
    /// A backup cannot be taken, or leads back to the failure.
    Unrepaired,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hop {
    pub router: RouterId,
    /// The packet's labels as it arrives.
    pub labels: Stack,
    /// The port that it leaves by.
    pub port: Option<PortId>,
}
