//! OSPF's routes and their backups.
//!
//! In IS-IS one tree tells where a packet goes. In OSPF each ABR on its path chooses afresh, and by
//! areas that we may not see. So `routes` finds any router's route from what we do see, `walk`
//! follows those, and `backups` offers only what such a walk shows to be safe.

mod backups;
mod domain;
mod routes;
mod walk;

use std::collections::BTreeSet;

use ipnet::IpNet;

use self::domain::Domain;
use self::routes::Route;
use super::paths::Paths;
use super::router::Router;
use crate::Label;

/// Calls `add` with each prefix, its incoming label, and its paths unless it is the router's own.
pub(super) fn plan(routers: &[Router], mut add: impl FnMut(IpNet, Option<Label>, Option<Paths>)) {
    let instances: BTreeSet<_> =
        routers.iter().map(|it| &it.area.database.scope.instance).collect();
    let domain = |instance: &String| {
        Domain::new(routers.iter().filter(|it| it.area.database.scope.instance == *instance))
    };
    let domains: Vec<_> = instances.into_iter().map(domain).collect();
    for net in domains.iter().flat_map(Domain::prefixes).collect::<BTreeSet<_>>() {
        let routes = domains.iter().filter_map(|it| Some((it, it.route(it.own, net)?)));
        let Some((domain, route)) = routes.min_by_key(|(_, route)| route.rank()) else { continue };
        let label = domain.own_label(net);
        match route {
            Route::Own => add(net, label, None),
            Route::Onward(choice) => {
                if let Some(paths) = backups::paths(domain, net, &choice) {
                    add(net, label, Some(paths));
                }
            }
        }
    }
}
