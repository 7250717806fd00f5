//! Asks a lab's routers and its controller how they are, and waits for them.

use std::time::Duration;

use anyhow::{Result, ensure};
use petgraph::unionfind::UnionFind;
use sidestep_api::agent::{self as api, Cause, Empty, Status};
use sidestep_api::{block_on, controller};
use sidestep_linux::Netlink;
use sidestep_planner::topology::{Node, RouterId};

use crate::interrupt::wait_for;
use crate::{Control, Daemon, Lab, Routing};

/// A wire that loses frames is as ready as it will ever be.
fn is_impaired(port: &api::Port) -> bool {
    matches!(port.cause(), Cause::LosesFrames | Cause::LosesLargeFrames)
}

impl Lab {
    pub fn has_igp(&self) -> bool {
        self.topology.settings.igp == Some(true)
    }

    pub(crate) fn has_agents(&self) -> bool {
        !matches!(self.manifest.control, Control::Alone { .. })
    }

    pub fn status(&self, router: RouterId) -> Result<Status> {
        let ask = async {
            let mut client = api::connect(&self.agent_address(router), None).await?;
            Ok(tokio::time::timeout(self.patience(), client.get_status(Empty {}))
                .await??
                .into_inner())
        };
        block_on(ask)
    }

    pub(crate) fn controller_status(&self) -> Result<controller::Status> {
        block_on(controller::status(&self.controller_address(), None, self.patience()))
    }

    pub(crate) fn patience(&self) -> Duration {
        Duration::from_secs(30) + Duration::from_millis(500) * self.topology.routers.len() as u32
    }

    pub fn wait_for_agent(&self, router: RouterId) -> Result<()> {
        // All the agents have the kernel verify their programs at once, which takes an emulated
        // machine half a minute. One that has ended is noticed at once.
        wait_for(5 * self.patience(), || {
            self.expect_running(Daemon::Agent(router))?;
            Ok(self.status(router).err().map(|error| format!("{error:#}")))
        })
    }

    /// Waits until every router has a plan that is `wanted`.
    pub fn wait_for_plan(&self, is_wanted: impl Fn(&controller::Plan) -> bool) -> Result<()> {
        wait_for(self.patience(), || {
            self.expect_running(Daemon::Controller)?;
            let status = match self.controller_status() {
                Ok(status) => status,
                Err(error) => return Ok(Some(format!("{error:#}"))),
            };
            if status.plan.is_some_and(|plan| plan.unreached.is_empty() && is_wanted(&plan)) {
                return Ok(None);
            }
            ensure!(status.refusal.is_empty(), "the controller says: {}", status.refusal);
            Ok(Some(status.unreached.first().map_or("the plan is not in place".into(), |missed| {
                format!("the controller cannot reach {}: {}", missed.router, missed.why)
            })))
        })
    }

    /// Waits until every router's rules are settled, and all its ports are live.
    pub fn wait_until_ready(&self) -> Result<()> {
        let mut waiting = (0..self.topology.routers.len()).filter(|_| self.has_agents()).peekable();
        wait_for(self.patience(), || {
            while let Some(&router) = waiting.peek() {
                let (name, status) = (&self.topology.routers[router].name, self.status(router)?);
                if status.version == 0 || !status.settled {
                    return Ok(Some(format!("{name} is waiting for rules")));
                }
                if let Some(port) =
                    status.ports.iter().find(|port| !port.live && !is_impaired(port))
                {
                    return Ok(Some(format!(
                        "port {} of {name} is down: {}",
                        port.interface, port.state
                    )));
                }
                // A configuration file may have turned its probes off.
                let is_unprobed =
                    |it: &&api::Port| it.probe == "none" && !self.manifest.has_agent_config;
                if let Some(port) = status.ports.iter().find(is_unprobed) {
                    return Ok(Some(format!("port {} of {name} has returned no probe", port.name)));
                }
                waiting.next();
            }
            Ok(None)
        })
    }

    /// Waits until every router's kernel has a route to every other that it is joined to.
    pub fn wait_for_igp(&self) -> Result<()> {
        match self.routing() {
            Some(Routing::Static) => return Ok(()),
            Some(Routing::FrrOspf | Routing::Bgp | Routing::BirdOspf) => {
                return self.wait_for_shortest_paths();
            }
            _ if self.runs_frr() => return self.wait_for_frr(),
            _ => {}
        }
        let count = self.topology.routers.len();
        let mut joined = UnionFind::new(count);
        for [a, b] in self.topology.links.iter().map(|link| link.routers()) {
            joined.union(a, b);
        }
        for (router, entry) in self.topology.routers.iter().enumerate() {
            let netlink = self.namespace(Node::Router(router))?.run(|| Ok(Netlink::open()?))?;
            wait_for(self.patience(), || {
                self.expect_running(Daemon::Bird(router))?;
                let others = (0..count).filter(|&other| joined.equiv(other, router));
                let missing = others
                    .flat_map(sidestep_planner::topology::Topology::loopbacks)
                    .find(|&to| netlink.route_to(to, 0).is_none());
                Ok(missing
                    .map(|address| format!("OSPF has given {} no route to {address}", entry.name)))
            })?;
        }
        Ok(())
    }
}
