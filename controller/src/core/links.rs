//! Which links are down, by what the routers say of their ports.

use sidestep_planner::ids::LinkIndex;
use sidestep_planner::ir::Peer;
use sidestep_planner::topology::Topology;

use super::device::Device;

/// A link is down if either end says so. The last report of an unreachable agent counts only while
/// the other end is unreachable too.
pub(super) fn down(topology: &Topology, devices: &[Device]) -> Vec<LinkIndex> {
    let is_reached = |router: &str| {
        devices.iter().any(|device| device.target.router == router && device.is_reached())
    };
    let mut down = Vec::new();
    for device in devices.iter().filter(|device| !device.failed.is_empty()) {
        let ports = device.rules().into_iter().flat_map(|rules| &rules.ports);
        for port in ports.filter(|port| device.failed.contains(&port.name())) {
            let Some(peer) = &port.peer else { continue };
            if device.is_reached() || !is_reached(&peer.router) {
                down.extend(find(topology, device, &port.interface, peer));
            }
        }
    }
    down.sort_unstable();
    down.dedup();
    down
}

/// Finds a link of the running rules in the topology, where its id may since have changed.
fn find(topology: &Topology, device: &Device, interface: &str, peer: &Peer) -> Option<LinkIndex> {
    let router = device.router.get();
    let is_named = |id: usize| {
        let mut ends = topology.links[id].ends.iter();
        ends.any(|end| end.router == router && end.interface.as_deref() == Some(interface))
    };
    let is_on_its_lan = |id: usize| {
        let lan = topology.links[id].lan.map(|lan| &topology.lans[lan].name);
        lan == peer.lan.as_ref().map(|lan| &lan.name)
    };
    let candidates = topology.links_between(router, topology.router_named(&peer.router)?);
    candidates
        .max_by_key(|&id| (is_named(id), is_on_its_lan(id), id == peer.link))
        .map(LinkIndex::new)
}
