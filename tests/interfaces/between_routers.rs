//! The primary link may be of any kind, and its mode is its own.

use super::triangle::{NATIVE_LAN, Triangle, needs_tools};
use crate::support::guest::{needs_cable, needs_link_type};

/// The host port of `a` is native and that of `b` is not, so frames reach the link both ways.
fn expect_primary_to_work(primary: &str, mode: &str) -> Triangle {
    let mut triangle = Triangle::wired(NATIVE_LAN, primary);
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    triangle.expect_modes([mode, "driver", "driver"]);
    triangle
}

#[test]
fn virtio_net_in_driver_mode() {
    let Some(_turn) = needs_tools() else { return };
    let Some(cable) = needs_cable("virtio_net") else { return };
    let triangle = expect_primary_to_work(&format!("nics {cable} a to-b b to-a"), "driver");
    // This NIC has one pair of queues, which a guest's CPUs must share.
    let ifindex = triangle.run("on a cat /sys/class/net/to-b/ifindex");
    let verdict = format!("arrives from every CPU ifindex={}\n", ifindex.trim());
    crate::support::eventually("every CPU's frames arrive", || {
        triangle.log("a").contains(&verdict)
    });
}

#[test]
fn e1000_in_generic_mode() {
    let Some(_turn) = needs_tools() else { return };
    let Some(cable) = needs_cable("e1000") else { return };
    expect_primary_to_work(&format!("nics {cable} a to-b b to-a"), "generic");
}

#[test]
fn a_vlan() {
    let Some(_turn) = needs_tools() else { return };
    let Some(()) = needs_link_type("vlan") else { return };
    let vlan = "veth a trunk b trunk; up a trunk 1564; up b trunk 1564
        ip_on a link add to-b link trunk type vlan id 20
        ip_on b link add to-a link trunk type vlan id 20";
    expect_primary_to_work(vlan, "generic");
}

#[test]
fn a_vxlan_tunnel() {
    let Some(_turn) = needs_tools() else { return };
    let vxlan = "veth a underlay b underlay
        up a underlay 1614 10.2.0.1/24; up b underlay 1614 10.2.0.2/24
        ip_on a link add to-b type vxlan id 20 dstport 4789 local 10.2.0.1 remote 10.2.0.2
        ip_on b link add to-a type vxlan id 20 dstport 4789 local 10.2.0.2 remote 10.2.0.1";
    expect_primary_to_work(vxlan, "generic");
}

#[test]
fn a_veth_whose_far_end_takes_no_redirects() {
    let Some(_turn) = needs_tools() else { return };
    let through_a_switch = "hosts switch; ip_on switch link add bridge up type bridge
        veth a to-b switch to-a; ip_on switch link set to-a mtu 1564 master bridge up
        veth b to-a switch to-b; ip_on switch link set to-b mtu 1564 master bridge up";
    let triangle = expect_primary_to_work(through_a_switch, "driver");
    let port = triangle.port("a", "to-b");
    assert!(port["note"].as_str().unwrap().contains("takes no XDP redirects"), "{port}");
}
