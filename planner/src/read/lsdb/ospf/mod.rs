//! OSPF's databases. Each dialect gives LSAs, and those are joined into the model.

mod bird;
mod join;
mod lsa;
mod ospf6d;
mod segment_routing;
mod v2;

pub(super) use self::lsa::area_number;
pub(super) use self::v2::is_heading;
use super::model::{Database, OspfDaemon};
use crate::read::error::Parsed;

/// RFC 6987: a router with this on all its links wants no transit.
const MAX_LINK_METRIC: u32 = 0xffff;

/// Only the routers and the LANs, as a topology needs them.
pub(super) fn read_from_file(text: &str) -> Parsed<Vec<Database>> {
    let mut areas = join::areas(v2::read(text, v2::Wanted::Topology)?)?;
    for node in areas.iter_mut().flat_map(|area| &mut area.nodes).filter(|node| !node.is_lan) {
        node.no_transit = !node.adjacencies.is_empty()
            && node.adjacencies.iter().all(|adjacency| adjacency.metric == MAX_LINK_METRIC);
    }
    Ok(areas)
}

/// A link at the maximum metric stays in use here, as a last resort.
pub(super) fn read_from_daemon(daemon: OspfDaemon, text: &str) -> Parsed<Vec<Database>> {
    let mut processes = match daemon {
        OspfDaemon::Ospfd => v2::read(text, v2::Wanted::Everything)?,
        OspfDaemon::Ospf6d => vec![ospf6d::read(text)?],
        OspfDaemon::Bird => bird::read(text)?,
    };
    processes.iter_mut().for_each(|process| process.is_whole = true);
    let mut areas = join::areas(processes)?;
    if daemon == OspfDaemon::Ospfd {
        segment_routing::add(&mut areas, text)?;
    }
    Ok(areas)
}
