//! The control planes that a lab can run.

use serde::{Deserialize, Serialize};

/// Where the routers' rules come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Control {
    #[default]
    Controller,
    /// The kernel forwards, and an agent on each router protects its routes.
    #[serde(rename = "Frr")]
    Protected,
    /// There are no agents, so a benchmark can measure the routing daemon with its own BFD.
    #[serde(rename = "FrrAlone")]
    Alone { bfd_ms: u32 },
}

/// Where the kernel's routes come from, in a lab with no controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Routing {
    #[default]
    IsIs,
    FrrOspf,
    Bgp,
    BirdOspf,
    Static,
}

impl Routing {
    pub(crate) fn needs_frr(self) -> bool {
        matches!(self, Self::IsIs | Self::FrrOspf | Self::Bgp)
    }
}

/// The kind of tunnel that static routes use over each link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tunnels {
    Gre,
    WireGuard,
}
