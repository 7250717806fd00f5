//! Any interface may face hosts, and none slows the ports between routers.

use super::traffic::Family;
use super::triangle::{HOST_B, NATIVE_LAN, PLAIN_LAN, PLAIN_PRIMARY, Triangle, needs_tools};
use crate::support::eventually;
use crate::support::guest::{needs_cable, needs_link_type};
use crate::support::tun::Tunnel;

fn expect_lan_to_work(mut triangle: Triangle, mode: &str) {
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    triangle.expect_modes(["driver", "driver", mode]);
    let lan = triangle.port("a", "lan");
    let has_note = lan["note"].as_str().is_some_and(|note| !note.is_empty());
    assert_eq!(has_note, mode != "driver", "only a slower port has a note: {lan}");
}

#[test]
fn a_veth_with_default_offloads() {
    let Some(_turn) = needs_tools() else { return };
    expect_lan_to_work(Triangle::with_lan(PLAIN_LAN), "kernel");
}

#[test]
fn a_veth_whose_host_polls_keeps_the_fast_path() {
    let Some(_turn) = needs_tools() else { return };
    expect_lan_to_work(Triangle::with_lan(NATIVE_LAN), "driver");
}

#[test]
fn a_veth_whose_host_leaves_checksums_unfinished() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = Triangle::with_lan("veth a lan ha eth0; on ha ethtool -K eth0 gro on");
    expect_lan_to_work(triangle, "driver");
}

#[test]
fn a_virtio_nic_keeps_the_fast_path() {
    let Some(_turn) = needs_tools() else { return };
    let Some(cable) = needs_cable("virtio_net") else { return };
    expect_lan_to_work(Triangle::with_lan(&format!("nics {cable} a lan ha eth0")), "driver");
}

#[test]
fn a_bridge() {
    let Some(_turn) = needs_tools() else { return };
    // GRO merges a member's segments, as it does on a real NIC.
    let triangle = Triangle::with_lan(
        "veth a member ha eth0; on a ethtool -K member gro on
        ip_on a link add lan type bridge
        ip_on a link set member master lan up",
    );
    expect_lan_to_work(triangle, "kernel");
}

#[test]
fn a_macvlan() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = Triangle::with_lan(
        "veth a lower ha eth0; up a lower 1500
        ip_on a link add lan link lower type macvlan mode bridge",
    );
    expect_lan_to_work(triangle, "kernel");
}

#[test]
fn a_vlan() {
    let Some(_turn) = needs_tools() else { return };
    let Some(()) = needs_link_type("vlan") else { return };
    let triangle = Triangle::with_lan(
        "veth a trunk ha trunk; up a trunk 1500; up ha trunk 1500
        ip_on a link add lan link trunk type vlan id 10
        ip_on ha link add eth0 link trunk type vlan id 10",
    );
    expect_lan_to_work(triangle, "kernel");
}

#[test]
fn a_bond() {
    let Some(_turn) = needs_tools() else { return };
    let Some(()) = needs_link_type("bond") else { return };
    let triangle = Triangle::with_lan(
        "ip_on a link add lan type bond mode balance-xor
        ip_on ha link add eth0 type bond mode balance-xor
        for member in left right; do
            veth a $member ha $member
            ip_on a link set $member master lan
            ip_on ha link set $member master eth0
        done",
    );
    expect_lan_to_work(triangle, "kernel");
}

#[test]
fn a_tun_device() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = Triangle::machines();
    let _tunnel = Tunnel::open(&triangle, [("a", "lan"), ("ha", "eth0")]);
    triangle.wire("", PLAIN_PRIMARY);
    expect_lan_to_work(triangle, "kernel");
}

fn expect_vrrp_to_work(lan: &str) {
    const VIRTUAL_MAC: &str = "00:00:5e:00:01:01";
    let mut triangle = Triangle::with_lan(lan);
    triangle.start_routers("");
    // As keepalived does when its router becomes the master. The host's entries are fixed so that
    // the port's own MAC address cannot answer for the virtual one.
    triangle.run(&format!(
        "ip_on a link add vrrp link lan address {VIRTUAL_MAC} type macvlan mode private
        up a vrrp 1500 10.10.0.254/32 fd00:10::254/128
        for gateway in 10.10.0.254 fd00:10::254; do
            ip_on ha neighbour replace $gateway lladdr {VIRTUAL_MAC} dev eth0
            ip_on ha route replace default via $gateway
        done"
    ));
    triangle.expect_hosts_to_talk_across_a_cut();
    assert_eq!(triangle.port("a", "to-c")["mode"], "driver");
}

#[test]
fn a_vrrp_address_on_a_native_port() {
    let Some(_turn) = needs_tools() else { return };
    expect_vrrp_to_work(NATIVE_LAN);
}

#[test]
fn a_vrrp_address_on_a_kernel_port() {
    let Some(_turn) = needs_tools() else { return };
    expect_vrrp_to_work(PLAIN_LAN);
}

#[test]
fn traceroute_names_each_router_once() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(PLAIN_LAN);
    triangle.start_routers("");
    let expect_hops = |count: usize| {
        for family in Family::BOTH {
            let target = HOST_B.address(family).to_string();
            // One hop at a time, or traceroute gives up on a hop once a later one has answered.
            let traceroute = format!("on ha traceroute -n -q1 -N1 -w1 -m6 {target}");
            let mut printed = String::new();
            eventually("every hop answers", || {
                printed = triangle.run(&traceroute);
                !printed.contains('*')
            });
            let hops: Vec<_> =
                printed.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
            assert_eq!(hops.len(), count, "{printed}");
            assert_eq!(hops[count - 1], target, "{printed}");
        }
    };
    expect_hops(3);
    triangle.cut_primary();
    expect_hops(4);
}
