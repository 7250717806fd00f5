//! An MTU of 9000, in driver mode wherever the kernel takes frames of several buffers.

use super::triangle::{NATIVE_LAN, ROUTERS, Triangle, needs_tools};
use crate::support::eventually;
use crate::support::guest::{kernel_is_at_least, needs_cable};

/// Before Linux 6.3, XDP in a driver cannot redirect a frame of several buffers.
fn expect_the_best_modes(triangle: &Triangle) {
    if kernel_is_at_least([6, 3]) {
        triangle.expect_modes(["driver", "driver", "driver"]);
    } else {
        triangle.expect_modes(["generic", "generic", "kernel"]);
    }
}

#[test]
fn veths_take_it() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.set_mtu(9000);
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    expect_the_best_modes(&triangle);
}

#[test]
fn running_ports_can_be_raised_to_it() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("");
    triangle.set_mtu(9000);
    // A packet sent before its router knows would leave a small path MTU behind in the host.
    for router in ROUTERS {
        eventually("the router has the new MTU", || {
            triangle.ports(router).iter().all(|port| port["mtu"].as_u64() >= Some(9000))
        });
    }
    triangle.expect_hosts_to_talk_across_a_cut();
    expect_the_best_modes(&triangle);
}

#[test]
fn virtio_net_takes_it() {
    let Some(_turn) = needs_tools() else { return };
    let Some(cable) = needs_cable("virtio_net") else { return };
    let mut triangle = Triangle::wired(NATIVE_LAN, &format!("nics {cable} a to-b b to-a"));
    triangle.set_mtu(9000);
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    expect_the_best_modes(&triangle);
}
