//! Asks a lab's routers how they are, and waits for their agents.

use anyhow::Result;
use sidestep_agent::Vty;
use sidestep_api::agent::{self as api, Cause, Empty, Status};
use sidestep_api::block_on;
use sidestep_planner::topology::RouterId;

use crate::interrupt::wait_for;
use crate::{Daemon, Lab};

/// A wire that loses frames is as ready as it will ever be.
fn is_impaired(port: &api::Port) -> bool {
    matches!(port.cause(), Cause::LosesFrames | Cause::LosesLargeFrames)
}

impl Lab {
    pub fn status(&self, router: RouterId) -> Result<Status> {
        let ask = async {
            let mut client = api::connect(&self.agent_address(router), None).await?;
            let answer = tokio::time::timeout(self.patience(), client.get_status(Empty {})).await?;
            Ok(answer?.into_inner())
        };
        block_on(ask)
    }

    /// Connects to the vty socket of one of a router's FRR daemons.
    pub fn frr(&self, router: RouterId, daemon: &str) -> Result<Vty> {
        Vty::connect(&self.router_folder(router), daemon)
    }

    pub fn wait_for_agent(&self, router: RouterId) -> Result<()> {
        // All the agents have the kernel verify their programs at once, which takes an emulated
        // machine half a minute. The long wait hides no crash, since each poll checks for one.
        wait_for(5 * self.patience(), || {
            self.expect_running(Daemon::Agent(router))?;
            Ok(self.status(router).err().map(|error| format!("{error:#}")))
        })
    }

    /// Waits until every router's rules are settled, and all its ports are live.
    pub fn wait_until_ready(&self) -> Result<()> {
        let mut waiting = (0..self.topology.routers.len()).filter(|_| self.has_agents()).peekable();
        wait_for(self.patience(), || {
            while let Some(&router) = waiting.peek() {
                if let Some(why) = self.why_not_ready(router)? {
                    return Ok(Some(why));
                }
                waiting.next();
            }
            Ok(None)
        })
    }

    fn why_not_ready(&self, router: RouterId) -> Result<Option<String>> {
        let (name, status) = (&self.topology.routers[router].name, self.status(router)?);
        if status.version == 0 || !status.settled {
            return Ok(Some(format!("{name} is waiting for rules")));
        }
        if let Some(port) = status.ports.iter().find(|port| !port.live && !is_impaired(port)) {
            return Ok(Some(format!("port {} of {name} is down: {}", port.interface, port.state)));
        }
        // A configuration file may have turned a port's probes off.
        if self.manifest.has_agent_config {
            return Ok(None);
        }
        let unprobed = status.ports.iter().find(|port| port.probe == "none");
        Ok(unprobed.map(|port| format!("port {} of {name} has returned no probe", port.name)))
    }
}
