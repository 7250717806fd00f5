//! The daemons that a lab may run.

use sidestep_planner::topology::{Node, RouterId, Topology};

use crate::lab::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Daemon {
    Controller,
    Agent(RouterId),
    Bird(RouterId),
    Frr(FrrDaemon, RouterId),
    Switch(RouterId),
    /// The process that delays frames.
    Relay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrrDaemon {
    Mgmt,
    Zebra,
    Bfd,
    Isis,
    Ospf,
    Ospf6,
    Bgp,
}

impl FrrDaemon {
    /// They start in this order. The others wait seconds to try again if mgmtd or zebra is not
    /// there.
    pub(super) const ALL: [Self; 7] =
        [Self::Mgmt, Self::Zebra, Self::Bfd, Self::Isis, Self::Ospf, Self::Ospf6, Self::Bgp];

    pub(super) fn program(self) -> &'static str {
        match self {
            Self::Mgmt => "mgmtd",
            Self::Zebra => "zebra",
            Self::Bfd => "bfdd",
            Self::Isis => "isisd",
            Self::Ospf => "ospfd",
            Self::Ospf6 => "ospf6d",
            Self::Bgp => "bgpd",
        }
    }
}

impl Daemon {
    /// It is `None` for a daemon that serves the whole lab.
    pub(super) fn router(self) -> Option<RouterId> {
        match self {
            Self::Controller | Self::Relay => None,
            Self::Agent(router)
            | Self::Bird(router)
            | Self::Frr(_, router)
            | Self::Switch(router) => Some(router),
        }
    }

    pub(super) fn place(self) -> Place {
        self.router().map_or(Place::Wires, |router| Place::Node(Node::Router(router)))
    }

    /// The stem of the names of its log and its pid file.
    pub(super) fn file_stem(self) -> &'static str {
        match self {
            Self::Controller => "controller",
            Self::Relay => "relay",
            Self::Agent(_) => "agent",
            Self::Bird(_) => "bird",
            Self::Frr(daemon, _) => daemon.program(),
            Self::Switch(_) => "switch",
        }
    }

    /// What a message calls it.
    pub(super) fn title(self, topology: &Topology) -> String {
        let name = |router: RouterId| &topology.routers[router].name;
        match self {
            Self::Controller => "the controller".into(),
            Self::Relay => "the relay of the delayed wires".into(),
            Self::Agent(router) => format!("the agent of {}", name(router)),
            Self::Bird(router) => format!("BIRD on {}", name(router)),
            Self::Frr(_, router) => format!("FRR on {}", name(router)),
            Self::Switch(router) => format!("the switch of {}", name(router)),
        }
    }
}
