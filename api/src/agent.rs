//! The agent's service.

use anyhow::Context;
pub use proto::*;
use sidestep_planner::ir::RouterRules;

pub use crate::lease::LEASE;
use crate::{Address, Server, Tls};

#[allow(unreachable_pub, clippy::allow_attributes_without_reason, reason = "generated code")]
mod proto {
    tonic::include_proto!("sidestep.agent.v1");
}

/// A message of this size has room for a million prefixes.
pub const MAX_MESSAGE: usize = 96 << 20;

pub type Client = agent_client::AgentClient<tonic::transport::Channel>;

pub async fn connect(address: &Address, tls: Option<&Tls>) -> anyhow::Result<Client> {
    Ok(Client::new(address.connect(Server::Agent, tls).await?)
        .max_decoding_message_size(MAX_MESSAGE))
}

impl Rules {
    /// `None` before the first plan.
    pub fn read(&self) -> anyhow::Result<Option<RouterRules>> {
        if self.rules.is_empty() {
            return Ok(None);
        }
        let rules: RouterRules =
            serde_json::from_slice(&self.rules).context("its rules cannot be read")?;
        rules.check()?;
        Ok(Some(rules))
    }
}

/// Maps an enum to the strings that messages carry beside it. An agent of the first release sends
/// only the strings.
macro_rules! named {
    ($kind:ident { $($variant:ident = $name:literal,)* }) => {
        impl $kind {
            pub const fn name(self) -> &'static str {
                match self {
                    Self::Unspecified => "",
                    $(Self::$variant => $name,)*
                }
            }

            pub fn named(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    _ => Self::Unspecified,
                }
            }
        }
    };
}

named!(EventKind {
    Ports = "ports",
    PortUp = "port_up",
    PortDown = "port_down",
    PortSuspect = "port_suspect",
    PortTrusted = "port_trusted",
    Rules = "rules",
    Commit = "commit",
    Blocked = "blocked",
    Detour = "detour",
    UseIgp = "use_igp",
    Withdrawn = "withdrawn",
});

named!(AdviceKind {
    Blocked = "blocked",
    Detour = "detour",
    UseIgp = "use_igp",
});

named!(XdpMode {
    Driver = "driver",
    Generic = "generic",
    Kernel = "kernel",
});

named!(Cause {
    Up = "up",
    Unusable = "unusable",
    NoCarrier = "no carrier",
    NeighbourUnknown = "neighbour unknown",
    ProbesUnanswered = "probes unanswered",
    ProbesOverdue = "probes overdue",
    HeldDown = "held down",
    LosesFrames = "loses frames",
    LosesLargeFrames = "loses large frames",
    NoAdjacency = "no adjacency",
    BfdDown = "BFD down",
    Drill = "drill",
});

impl Event {
    /// The event's kind, read from its string, which agents of all releases send.
    pub fn what(&self) -> EventKind {
        EventKind::named(&self.kind)
    }
}

impl Port {
    /// Whether this is the status of a port of the rules. An agent of the first release has no
    /// LANs, and gives no name.
    pub fn is(&self, port: &sidestep_planner::ir::Port) -> bool {
        self.interface == port.interface && (port.lan().is_none() || self.name == port.name())
    }
}
