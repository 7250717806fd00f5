//! MAC addresses: those of hosts change, and not every frame is for the router.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use etherparse::PacketBuilder;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{AddressFamily, LinkAddr, MsgFlags, SockFlag, SockType, sendto, socket};

use super::traffic::{Family, expect_datagram, receive};
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, PLAIN_LAN, Triangle, needs_tools};
use crate::support::eventually;

fn expect_a_silent_host_to_be_found_again(lan: &str) {
    let mut triangle = Triangle::with_lan(lan);
    // With the default timers, plain Linux takes up to a minute. An entry must stay reachable for
    // longer than the delay, or each probe counts as a use and the kernel never stops probing.
    triangle.run(
        "for timers in net.ipv4.neigh.lan net.ipv6.neigh.lan; do
            on a sysctl -qw $timers.base_reachable_time_ms=2500 $timers.retrans_time_ms=100 \
                $timers.delay_first_probe_time=1
        done
        on ha sysctl -qw net.ipv6.conf.eth0.router_solicitations=0",
    );
    triangle.start_routers("");

    let flows = Family::BOTH
        .map(|family| (HOST_B.udp_socket(&triangle, family), HOST_A.udp_socket(&triangle, family)));
    for (sender, receiver) in &flows {
        expect_datagram(sender, receiver, b"to the old address");
    }
    // Until then the kernel checks on the host anyway, as it has just looked for it.
    eventually("the router's entries for the host are stale", || {
        let stale = triangle.run("ip_on a neighbour show dev lan nud stale");
        Family::BOTH.iter().all(|&family| stale.contains(&format!("{} ", HOST_A.address(family))))
    });
    triangle.run("ip_on ha link set eth0 address 02:00:00:00:00:99");
    for (sender, receiver) in &flows {
        expect_datagram(sender, receiver, b"to the new address");
    }
}

#[test]
fn a_host_on_a_native_port_is_found_at_its_new_mac_address() {
    let Some(_turn) = needs_tools() else { return };
    expect_a_silent_host_to_be_found_again(NATIVE_LAN);
}

#[test]
fn a_host_on_a_kernel_port_is_found_at_its_new_mac_address() {
    let Some(_turn) = needs_tools() else { return };
    expect_a_silent_host_to_be_found_again(PLAIN_LAN);
}

#[test]
fn a_labelled_frame_for_another_mac_address_is_not_forwarded() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("");
    let [sender, receiver] = [HOST_B, HOST_A].map(|host| host.udp_socket(&triangle, Family::V4));
    expect_datagram(&sender, &receiver, b"so that a knows its host");

    let port_of_a = triangle.inside("a", || link_address("to-b")).addr().unwrap();
    let stray = frame_for_a([2, 0, 0, 0, 0, 0x99], &sender, &receiver, b"stray");
    let proper = frame_for_a(port_of_a, &sender, &receiver, b"proper");
    triangle.inside("b", || send_frames("to-a", &[stray, proper]));

    eventually("the frame for the router's own address arrives", || {
        let arrived = receive(&receiver).unwrap_or_default();
        assert_ne!(arrived, b"stray");
        arrived == b"proper"
    });
}

/// A datagram under the node SID of `a`.
fn frame_for_a(mac: [u8; 6], from: &UdpSocket, to: &UdpSocket, payload: &[u8]) -> Vec<u8> {
    const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
    const MPLS: u16 = 0x8847;
    const SID_OF_A: u32 = 101;
    const BOTTOM_OF_STACK: u32 = 1 << 8;
    const TTL: u8 = 64;
    let [Ok(SocketAddr::V4(from)), Ok(SocketAddr::V4(to))] = [from, to].map(UdpSocket::local_addr)
    else {
        panic!("the sockets are not IPv4");
    };

    let mut frame = [mac, SOURCE_MAC].concat();
    frame.extend(MPLS.to_be_bytes());
    frame.extend((SID_OF_A << 12 | BOTTOM_OF_STACK | u32::from(TTL)).to_be_bytes());
    let packet = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), TTL);
    packet.udp(from.port(), to.port()).write(&mut frame, payload).unwrap();
    frame
}

fn link_address(interface: &str) -> LinkAddr {
    let mut addresses = getifaddrs().unwrap().filter(|entry| entry.interface_name == interface);
    addresses.find_map(|entry| entry.address?.as_link_addr().copied()).unwrap()
}

fn send_frames(interface: &str, frames: &[Vec<u8>]) {
    let socket =
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).unwrap();
    let address = link_address(interface);
    for frame in frames {
        sendto(socket.as_raw_fd(), frame, &address, MsgFlags::empty()).unwrap();
    }
}
