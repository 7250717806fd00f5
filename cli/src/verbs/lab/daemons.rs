//! `lab stop` and `lab start`.

use anyhow::Result;
use sidestep_lab::{Daemon, Lab};
use sidestep_planner::topology::{RouterId, Topology};

use crate::{bad_request, select};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(super) struct DaemonArgs {
    /// The lab's controller
    #[arg(long)]
    controller: bool,
    /// This router's agent
    #[arg(long, value_name = "R")]
    agent: Option<String>,
    /// This router's BMv2 switch
    #[arg(long, value_name = "R")]
    switch: Option<String>,
    /// This router's FRR
    #[arg(long, value_name = "R")]
    frr: Option<String>,
}

impl DaemonArgs {
    pub(super) fn stop(&self, lab: &Lab) -> Result<()> {
        match self.frr(lab)? {
            Some(router) => lab.stop_frr(router),
            None => lab.stop(self.daemon(lab.topology())?),
        }
    }

    pub(super) fn start(&self, lab: &Lab) -> Result<()> {
        if let Some(router) = self.frr(lab)? {
            return lab.start_frr(router..=router);
        }
        let daemon = self.daemon(lab.topology())?;
        lab.start(daemon)?;
        if let Daemon::Agent(router) = daemon { lab.wait_for_agent(router) } else { Ok(()) }
    }

    fn frr(&self, lab: &Lab) -> Result<Option<RouterId>> {
        if self.frr.is_some() && !lab.runs_frr() {
            return Err(bad_request("this lab runs no FRR"));
        }
        self.frr.as_ref().map(|name| select::router(lab.topology(), name)).transpose()
    }

    fn daemon(&self, topology: &Topology) -> Result<Daemon> {
        if let Some(name) = &self.agent {
            return Ok(Daemon::Agent(select::router(topology, name)?));
        }
        let Some(name) = &self.switch else { return Ok(Daemon::Controller) };
        let router = select::router(topology, name)?;
        if topology.routers[router].switch.is_none() {
            return Err(bad_request(format!("router {name:?} is not a BMv2 switch")));
        }
        Ok(Daemon::Switch(router))
    }
}
