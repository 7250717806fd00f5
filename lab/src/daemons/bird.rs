//! Runs BIRD on a lab's routers.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use sidestep_planner::topology::{Protection, RouterId, Topology};

use crate::config::bird::configuration;
use crate::{Lab, find_program};

const MISSING: &str =
    "the IGP needs BIRD 2; install it (Debian: apt install bird2), or pass --no-igp";

/// Settles whether a lab under a controller runs BIRD as its IGP.
pub(crate) fn decide_igp(topology: &mut Topology) -> Result<()> {
    let settings = &mut topology.settings;
    let wanted = match settings.protect {
        Protection::None => Some(false),
        Protection::Igp => Some(true),
        _ => settings.igp,
    };
    let is_installed = find_program("bird").is_some();
    anyhow::ensure!(is_installed || wanted != Some(true), MISSING);
    if !is_installed && wanted.is_none() {
        tracing::info!("BIRD is not installed, so this lab has no IGP to fall back on.");
    }
    settings.igp = Some(wanted.unwrap_or(is_installed));
    Ok(())
}

pub(super) fn command(folder: &Path) -> Result<Command> {
    let named = std::env::var_os("SIDESTEP_BIRD").map(Into::into);
    let mut command = Command::new(named.or(find_program("bird")).context(MISSING)?);
    command.args(["-f", "-c"]).arg(folder.join("bird.conf"));
    command.arg("-s").arg(folder.join("bird.sock"));
    Ok(command)
}

pub(crate) fn write_files(lab: &Lab, router: RouterId) -> Result<()> {
    let folder = lab.router_folder(router);
    std::fs::write(folder.join("silent.conf"), "")?;
    let text = configuration(&lab.topology, router, lab.manifest.control)?;
    Ok(std::fs::write(folder.join("bird.conf"), text)?)
}
