//! What the daemons' lists of OSPF neighbours have in common.

use std::net::IpAddr;

use sidestep_planner::standard::Neighbour;

/// One line or paragraph of such a list.
#[derive(Default)]
pub(crate) struct Listed {
    pub router_id: String,
    pub interface: String,
    pub address: Option<IpAddr>,
    pub state: String,
    /// Whether its link elects a designated router.
    pub is_on_lan: bool,
}

/// The neighbours that can be next hops. On a LAN, two routers that are not designated stay in
/// state 2-Way.
pub(crate) fn usable(listed: &[Listed]) -> Vec<Neighbour> {
    let is_up = |it: &&Listed| {
        it.state == "Full" || it.is_on_lan && ["2-Way", "Twoway"].contains(&&*it.state)
    };
    let neighbour = |it: &Listed| {
        // A point-to-multipoint interface elects nobody, and yet has several neighbours.
        let is_shared = listed
            .iter()
            .any(|other| other.interface == it.interface && other.router_id != it.router_id);
        Some(Neighbour {
            name: it.router_id.clone(),
            system_id: it.router_id.clone(),
            interface: it.interface.clone(),
            is_on_lan: it.is_on_lan || is_shared,
            addresses: vec![it.address?],
            labels: Vec::new(),
        })
    };
    let mut neighbours: Vec<Neighbour> = Vec::new();
    // In OSPFv2, each subnet of a link has an adjacency of its own.
    for new in listed.iter().filter(is_up).filter_map(neighbour) {
        let is_same =
            |it: &&mut Neighbour| (&it.name, &it.interface) == (&new.name, &new.interface);
        match neighbours.iter_mut().find(is_same) {
            Some(known) if known.addresses == new.addresses => {}
            Some(known) => known.addresses.extend(new.addresses),
            None => neighbours.push(new),
        }
    }
    neighbours
}
