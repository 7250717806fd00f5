//! Picks one shortest path for each declared flow.

use ipnet::IpNet;

use super::routes::{Hop, Routes};
use crate::load::{Capacities, Stream};
use crate::topology::RouterId;

pub(crate) struct DeclaredFlow {
    pub ingress: RouterId,
    pub egress: RouterId,
    pub addresses: [IpNet; 2],
    pub rate: f64,
    pub path: Vec<Hop>,
}

/// Places the largest flow first, and adds each to `load`. A flow with no live path is left out.
pub(super) fn place(
    routes: &Routes,
    capacities: &Capacities,
    mut streams: Vec<Stream>,
    load: &mut [f64],
) -> Vec<DeclaredFlow> {
    streams.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    let place = |Stream { ingress, egress, rate, host, .. }| {
        let tree = routes.cheapest(ingress, |hop| {
            let is_primary = routes.group(hop.from, egress).any(|edge| edge.link == hop.edge.link);
            // A high power makes the fullest link of a path count the most.
            let squared = ((load[hop.lane] + rate) / capacities.of(hop.lane)).powi(2);
            is_primary.then_some(squared.powi(2).powi(2))
        });
        let path = tree.path_to(egress)?;
        for hop in &path {
            load[hop.lane] += rate;
        }
        Some(DeclaredFlow { ingress, egress, addresses: host?, rate, path })
    };
    streams.into_iter().filter_map(place).collect()
}
