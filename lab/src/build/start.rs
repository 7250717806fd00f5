//! Starts the daemons of a new lab, and waits until traffic flows.

use std::fs;

use anyhow::Result;
use sidestep_planner::topology::Protection;

use super::options::Options;
use crate::daemons::{bird, frr};
use crate::{Control, Daemon, Lab, interrupt};

fn start_routing_daemons(lab: &Lab) -> Result<()> {
    let routers = 0..lab.topology.routers.len();
    if lab.runs_frr() {
        return lab.start_frr(routers);
    }
    routers.filter(|_| lab.runs_bird()).try_for_each(|router| lab.start(Daemon::Bird(router)))
}

pub(super) fn start_daemons(lab: &Lab, options: &Options) -> Result<()> {
    let routers = 0..lab.topology.routers.len();
    for router in routers.clone() {
        interrupt::check()?;
        fs::create_dir(lab.router_folder(router))?;
        if lab.runs_frr() {
            frr::prepare(lab, router)?;
        } else if lab.runs_bird() {
            bird::write_files(lab, router)?;
        }
        if lab.topology.routers[router].switch.is_some() {
            lab.start(Daemon::Switch(router))?;
        }
        if lab.has_agents() {
            lab.start(Daemon::Agent(router))?;
        }
    }
    routers.filter(|_| lab.has_agents()).try_for_each(|it| lab.wait_for_agent(it))?;
    if options.control != Control::Controller {
        start_routing_daemons(lab)?;
        lab.wait_for_igp()?;
        return lab.wait_until_ready();
    }
    lab.start(Daemon::Controller)?;
    lab.wait_for_plan(|_| true)?;
    lab.wait_until_ready()?;
    start_routing_daemons(lab)?;
    let is_only_protection = lab.topology.settings.protect == Protection::Igp;
    if (lab.has_igp() && options.wait_for_igp) || is_only_protection {
        lab.wait_for_igp()?;
    }
    Ok(())
}
