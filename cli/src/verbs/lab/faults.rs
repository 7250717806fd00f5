//! The flags that say what fails in a lab, and how. `measure` takes them too.

use anyhow::Result;
use sidestep_lab::{Fault, Part};
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::topology::Topology;

use crate::bad_request;
use crate::select::{self, Parts};

#[derive(clap::Args)]
pub(crate) struct FaultArgs {
    /// Drop frames and leave the carrier up
    #[arg(long)]
    silent: bool,
    /// Like --silent, but only the frames from A to B, or those that router R sends
    #[arg(long)]
    one_way: bool,
}

impl FaultArgs {
    pub(crate) fn fault(&self) -> Fault {
        match (self.one_way, self.silent) {
            (true, _) => Fault::OneWay,
            (_, true) => Fault::Silent,
            _ => Fault::Carrier,
        }
    }
}

pub(crate) fn parts(topology: &Topology, named: &Parts) -> Result<Vec<Part>> {
    named.require_some()?;
    let mut parts = Vec::new();
    for [a, b] in named.links.as_chunks().0 {
        if let Some((host, router)) = select::uplink(topology, a, b) {
            parts.push(Part::uplink(topology, host, router));
            continue;
        }
        let (links, from) = (select::links_between(topology, a, b)?, select::router(topology, a)?);
        parts.extend(links.into_iter().map(|link| Part::link(link, from)));
    }
    if !named.exits.is_empty() {
        return Err(bad_request("in a lab, name the exit's link: --link ROUTER HOST"));
    }
    for name in &named.lans {
        let lan = select::lan(topology, name)?;
        parts.push(Part::Lan(lan, RouterIndex::new(topology.members_of(lan)[0].router)));
    }
    for &link in named.checked_ids(topology)? {
        parts.push(Part::link(link, topology.links[link].ends[0].router));
    }
    for name in &named.routers {
        parts.push(Part::Router(RouterIndex::new(select::router(topology, name)?)));
    }
    Ok(parts)
}
