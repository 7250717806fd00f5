//! Asks a lab's routers how they are, and waits for them.

use std::time::Duration;

use anyhow::{Result, ensure};
use sidestep_agent::api::{self, Empty, Status};
use sidestep_linux::Netlink;
use sidestep_planner::topology::{Node, RouterId};

use crate::interrupt::wait_for;
use crate::{Daemon, Lab};

/// What the controller logs once every router has its rules.
const PLANNED: &str = "unreachable=0";

/// A wire that loses frames is as ready as it will ever be.
fn is_impaired(port: &api::Port) -> bool {
    port.suspect && port.state.starts_with("loses")
}

impl Lab {
    pub fn has_igp(&self) -> bool {
        self.topology.settings.igp == Some(true)
    }

    pub fn status(&self, router: RouterId) -> Result<Status> {
        let ask = async {
            let mut client = api::connect(&self.agent_address(router), None).await?;
            Ok(tokio::time::timeout(self.patience(), client.get_status(Empty {}))
                .await??
                .into_inner())
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(ask)
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(30) + Duration::from_millis(500) * self.topology.routers.len() as u32
    }

    pub fn wait_for_agent(&self, router: RouterId) -> Result<()> {
        wait_for(self.patience(), || {
            self.expect_running(Daemon::Agent(router))?;
            Ok(self.status(router).err().map(|error| format!("{error:#}")))
        })
    }

    pub(crate) fn wait_for_plan(&self) -> Result<()> {
        wait_for(self.patience(), || {
            if std::fs::read_to_string(self.log_file(Daemon::Controller))?.contains(PLANNED) {
                return Ok(None);
            }
            self.expect_running(Daemon::Controller)?;
            let said = format!("the controller says: {}", self.last_words(Daemon::Controller));
            ensure!(!said.contains("refused whole"), "{said}");
            Ok(Some(format!("there is no plan yet; {said}")))
        })
    }

    /// Waits until every router's rules are settled, and all its ports are live.
    pub fn wait_until_ready(&self) -> Result<()> {
        let mut waiting = (0..self.topology.routers.len()).peekable();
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
                waiting.next();
            }
            Ok(None)
        })
    }

    /// Waits until every router's kernel has a route to every other that it is joined to.
    pub fn wait_for_igp(&self) -> Result<()> {
        let mut joined: Vec<_> = (0..self.topology.routers.len()).collect();
        for [a, b] in self.topology.links.iter().map(|link| link.routers()) {
            let (kept, merged) = (joined[a], joined[b]);
            joined.iter_mut().filter(|group| **group == merged).for_each(|group| *group = kept);
        }
        for (router, entry) in self.topology.routers.iter().enumerate() {
            let netlink = self.namespace(Node::Router(router))?.run(|| Ok(Netlink::open()?))?;
            wait_for(self.patience(), || {
                self.expect_running(Daemon::Bird(router))?;
                let others = (0..joined.len()).filter(|&other| joined[other] == joined[router]);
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
