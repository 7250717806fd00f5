//! Labs with static routes, and with tunnels.

use crate::support::guest::needs_link_type;
use crate::support::{Lab, eventually, needs, sidestep};

/// With one link of a triangle cut silently, the hosts at its ends still reach each other.
pub(crate) fn expect_repair_on_a_triangle(flags: &str) {
    let lab = Lab::up("ring:3", flags);
    assert!(lab.reaches("h1", &["h2", "h3"]));
    let repaired =
        || lab.ports().iter().map(|(_, port)| port["repaired"].as_u64().unwrap()).sum::<u64>();
    assert_eq!(repaired(), 0);
    lab.lab("fail", "--link R1 R2 --silent");
    eventually("the repair carries traffic", || lab.reaches("h1", &["h2"]) && repaired() > 0);
    assert_eq!(lab.routers_on_the_way_back("h1", "h2"), Some(3));
    lab.lab("restore", "--link R1 R2");
    eventually("the link is in use", || lab.routers_on_the_way_back("h1", "h2") == Some(2));
}

#[test]
fn static_routes() {
    let Some(_turn) = needs(&["ping"]) else { return };
    expect_repair_on_a_triangle("--control kernel");
    sidestep("lab up ring:3 --name unused --tunnels gre").fails(2, "--control kernel");
}

#[test]
fn static_routes_cross_a_lan() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up("examples/site.toml", "--control kernel");
    assert!(lab.ports().iter().any(|(_, port)| port["name"].as_str().unwrap().contains('/')));
}

#[test]
fn tunnels() {
    let Some(_turn) = needs(&["ping", "wg"]) else { return };
    for kind in ["gre", "wireguard"] {
        let Some(()) = needs_link_type(kind) else { return };
        expect_repair_on_a_triangle(&format!("--control kernel --tunnels {kind}"));
    }
}
