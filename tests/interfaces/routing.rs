//! Which packets are labelled, and which are left to the kernel's routes.

use super::traffic::{Endpoint, Family, expect_datagram};
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, PLAIN_LAN, ROUTER_A, Triangle, needs_tools};
use crate::support::eventually;
use crate::support::guest::needs_link_type;

#[test]
fn the_routers_own_traffic_is_labelled_and_protected() {
    let Some(_turn) = needs_tools() else { return };
    // The kernel carries no host's traffic here, so the router's own is all that needs it.
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("");
    triangle.expect_traffic_across_a_cut(ROUTER_A, 1);
}

#[test]
fn only_connected_networks_and_more_specific_routes_beat_a_far_prefix() {
    const CONNECTED: Endpoint = Endpoint::new("hx", ["10.20.0.130", "fd00:20::1:2"]);
    const MORE_SPECIFIC: Endpoint = Endpoint::new("hx", ["10.20.0.66", "fd00:20::2:2"]);
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(PLAIN_LAN);
    triangle.run(
        "hosts hx; veth a side hx eth0
        up a side 1500 10.20.0.129/25 fd00:20::1:1/112
        up hx eth0 1500 10.20.0.130/25 fd00:20::1:2/112 10.20.0.66/32 fd00:20::2:2/128
        gateways hx 10.20.0.129 fd00:20::1:1
        gateways a 10.20.0.130 fd00:20::1:2
        ip_on a route add 10.20.0.0/24 via 10.20.0.130
        ip_on a route add fd00:20::/64 via fd00:20::1:2",
    );
    triangle.start_routers("");
    triangle.run(
        "ip_on a route add 10.20.0.64/26 via 10.20.0.130
        ip_on a route add fd00:20::2:0/112 via fd00:20::1:2",
    );

    for family in Family::BOTH {
        for from in [ROUTER_A, HOST_A] {
            let sender = from.udp_socket(&triangle, family);
            for to in [HOST_B, CONNECTED, MORE_SPECIFIC] {
                expect_datagram(&sender, &to.udp_socket(&triangle, family), b"hello");
            }
        }
    }
}

/// `side` is a script that makes `side` on `a` and `eth0` on `hx`.
fn expect_no_labels_from(side: &str) {
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.run(&format!(
        "hosts hx; {side}
        up a side 1500 10.30.0.1/24 fd00:30::1/64; up hx eth0 1500 10.30.0.2/24 fd00:30::2/64
        gateways hx 10.30.0.1 fd00:30::1"
    ));
    triangle.start_routers("");

    for family in Family::BOTH {
        let ping = format!("on hx ping -n -c1 -W1 {}", HOST_B.address(family));
        eventually("the kernel of a says that it has no route", || {
            let printed = triangle.shell(&ping).stdout;
            printed.contains("Net Unreachable") || printed.contains("No route")
        });
    }
    assert_eq!(triangle.counter("a", "pushed"), 0);

    for family in Family::BOTH {
        let [near, far] = [HOST_A, HOST_B].map(|host| host.udp_socket(&triangle, family));
        expect_datagram(&near, &far, b"from a listed interface");
    }
}

#[test]
fn an_unlisted_interface_is_not_labelled() {
    let Some(_turn) = needs_tools() else { return };
    expect_no_labels_from("veth a side hx eth0");
}

#[test]
fn an_unlisted_vlan_on_a_listed_interface_is_not_labelled() {
    let Some(_turn) = needs_tools() else { return };
    let Some(()) = needs_link_type("vlan") else { return };
    // With VLAN offload the tag travels beside the frame, where XDP does not see it.
    expect_no_labels_from(
        "ip_on a link add side link lan type vlan id 30
        ip_on ha link add tagged link eth0 type vlan id 30
        ip_on ha link set tagged netns ${P}hx name eth0",
    );
}

#[test]
fn the_egress_heeds_the_users_routing_rules_and_local_routes() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("");
    let reaches_host = || {
        let reply = triangle.shell("on hb ping -c1 -W1 10.10.0.2").stdout;
        reply.contains("ttl=62")
    };
    for (object, what) in
        [("rule", "to 10.10.0.2 blackhole"), ("route", "local 10.10.0.2/31 dev lo")]
    {
        eventually("the host answers", reaches_host);
        triangle.run(&format!("ip_on a {object} add {what}"));
        eventually(&format!("the {object} takes its packets"), || !reaches_host());
        triangle.run(&format!("ip_on a {object} delete {what}"));
    }
}
