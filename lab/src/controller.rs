//! Gives a lab's controller another topology, and waits for its plans.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_api::{block_on, controller};
use sidestep_planner::read;
use sidestep_planner::topology::{RouterId, Topology};

use crate::bad_request::bad_request;
use crate::interrupt::wait_for;
use crate::{Daemon, Lab};

impl Lab {
    /// Puts another topology with the same wiring in place.
    pub fn replan(&self, topology: &Topology) -> Result<()> {
        let before = self.controller_status()?.plan.map(|plan| plan.number);
        fs::write(self.topology_file(), read::to_toml(topology))?;
        self.reload()?;
        self.wait_for_plan(|plan| Some(plan.number) > before)
    }

    /// Has the controller read [`Self::topology_file`] again.
    pub fn reload(&self) -> Result<()> {
        // The controller would refuse a bad file too, but it cannot answer a signal to say so.
        let file = self.topology_file().to_string_lossy().into_owned();
        let wanted = wiring(&read::load(&file, &Default::default())?.topology);
        let built = wiring(&self.topology);
        if let Some(what) = wanted.iter().find(|part| !built.contains(part)) {
            let mend = "a lab's wiring stays, so build a new lab for that";
            return Err(bad_request(format!("{file}: {what} is not in the lab; {mend}")));
        }
        let pid = self.pid(Daemon::Controller).context("the controller is not running")?;
        Ok(kill(Pid::from_raw(pid), Signal::SIGHUP)?)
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

    fn controller_status(&self) -> Result<controller::Status> {
        block_on(controller::status(&self.controller_address(), None, self.patience()))
    }
}

/// Names each router, host and link, as a message would.
fn wiring(topology: &Topology) -> Vec<String> {
    let name = |router: RouterId| &topology.routers[router].name;
    let routers = topology.routers.iter().map(|router| format!("router {:?}", router.name));
    let hosts = topology.hosts.iter().flat_map(|host| {
        host.routers().map(|at| format!("host {:?} at {:?}", host.name, name(at)))
    });
    let links = topology.links.iter().map(|link| {
        let mut ends = link.ends.each_ref().map(|end| {
            let interface = end.interface.as_deref().unwrap_or("no interface");
            format!("{:?} ({interface})", name(end.router))
        });
        ends.sort();
        format!("the link between {}", ends.join(" and "))
    });
    routers.chain(hosts).chain(links).collect()
}
