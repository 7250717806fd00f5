//! What the core hears from its driver, and what it asks of it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use sidestep_api::Address;
use sidestep_api::agent::{Feature, Lease};
use sidestep_api::controller::Event as Report;
/// The right to write to a device.
pub(crate) use sidestep_api::lease::Caller as Claim;
use sidestep_planner::ids::{Epoch, RouterIndex};
use sidestep_planner::ir::{Plan, RouterRules};
use sidestep_planner::topology::Topology;

/// The time since the controller started.
pub(crate) type Time = Duration;

/// One connection to one device. No id is used twice, so late news of a closed connection can be
/// ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId(pub u64);

/// An agent, or a P4Runtime switch. A BMv2 router is one of each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub router: String,
    pub address: Address,
    /// Set for a switch.
    pub device_id: Option<u64>,
}

/// What a device holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Holding {
    /// The epoch that hosts' packets get.
    pub epoch: Epoch,
    /// Whether the other epoch has the same rules.
    pub is_settled: bool,
    /// The rules that hosts' packets get, if the device can give them as the IR. A switch cannot.
    pub rules: Option<Arc<RouterRules>>,
}

/// One request to a device. `agent.proto` explains the steps.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// Does nothing if the device holds those rules already.
    Stage {
        plan: Arc<Plan>,
        router: RouterIndex,
        epoch: Epoch,
    },
    Commit(Epoch),
    Settle,
    /// Reads the bytes that it has sent on each of its ports in this plan.
    CountBytes {
        plan: Arc<Plan>,
        router: RouterIndex,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Outcome {
    Done,
    /// This many rules or entries were written.
    Staged(usize),
    SentBytes(Vec<Option<u64>>),
    /// The device will not take these rules, and keeps what it had.
    Refused(String),
}

/// Why a session ended.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Unreachable(String),
    /// The device answered, and will not do what was asked.
    #[error("{0}")]
    Refused(String),
    #[error("another controller has taken over: {0}")]
    Superseded(String),
}

/// What happens on a session.
#[derive(Clone, Debug)]
pub(crate) enum News {
    /// The claim is granted. It counts as a renewal of the lease, from when the session was opened.
    Connected {
        holding: Holding,
        features: Vec<Feature>,
        failed: Vec<String>,
    },
    /// The interfaces toward routers that are down.
    Failed(Vec<String>),
    PortDown {
        interface: String,
        why: String,
    },
    Finished(Outcome, Holding),
    /// The lease was renewed by a request that left at this time.
    Renewed(Time),
    /// Whom the agent obeys. An agent of the first release cannot say whether that controller
    /// lives.
    Observed {
        lease: Lease,
        has_leases: bool,
    },
    Ended(Error),
}

pub(crate) enum Event {
    Session(SessionId, News),
    /// The topology was read again.
    Reloaded(anyhow::Result<Topology>),
    /// The time that the core asked to be woken at has come.
    Tick,
}

#[derive(Debug)]
pub(crate) enum Action {
    /// With no claim, the session only observes. With one, it keeps the lease renewed.
    Open {
        session: SessionId,
        target: Target,
        claim: Option<Claim>,
    },
    Take(SessionId, Step),
    /// With `release`, the agent is told that it has no controller now.
    Close {
        session: SessionId,
        release: bool,
    },
    /// Read the topology again.
    Reload,
    /// The driver fills in the event's time.
    Report(Report),
    Exit(Result<(), String>),
    /// Like a failed `Exit`, but starting again would not help: a newer controller has taken over.
    GiveWay(String),
}

impl Target {
    pub(crate) fn is_agent(&self) -> bool {
        self.device_id.is_none()
    }

    pub(crate) fn all(
        topology: &Topology,
        has_tls: bool,
    ) -> anyhow::Result<Vec<(RouterIndex, Self)>> {
        let mut targets = Vec::new();
        for (index, router) in RouterIndex::all().zip(&topology.routers) {
            let name = &router.name;
            let mut addresses =
                Vec::from_iter(router.agent.as_ref().map(|address| (address, None)));
            if let Some(switch) = &router.switch {
                let address = switch.address.as_ref();
                let address = address
                    .with_context(|| format!("router {name:?} has no `p4runtime` address"))?;
                addresses.push((address, Some(switch.device_id)));
            }
            if addresses.is_empty() {
                bail!(
                    "router {name:?} has no `agent` address, such as \"192.0.2.1:7470\" or \"unix:/run/sidestep/agent/agent.sock\""
                );
            }
            for (address, device_id) in addresses {
                let address: Address =
                    address.parse().with_context(|| format!("router {name:?}"))?;
                if matches!(address, Address::Tcp(..)) && device_id.is_none() && !has_tls {
                    bail!(
                        "router {name:?} is reached over TCP, which needs --tls; `sidestep certs` makes the certificates"
                    );
                }
                targets.push((index, Self { router: name.clone(), address, device_id }));
            }
        }
        Ok(targets)
    }
}
