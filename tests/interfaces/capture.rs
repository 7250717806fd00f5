//! `sidestep capture` sees each frame once, whether XDP or the kernel handles it.

use std::net::UdpSocket;

use super::triangle::{NATIVE_LAN, Triangle, needs_tools};
use crate::kernel::scene::{FLOWS, Scene};
use crate::support::{Background, Site, eventually, pcap};

const PORT: u16 = 7000;

/// It writes to a pipe, as for Wireshark.
fn start(site: &Site, machine: &str, interface: &str) -> Background {
    let file = format!("{interface}.pcap");
    _ = std::fs::remove_file(site.path(&file));
    let line = format!(
        "rm -f {file}.pipe; mkfifo {file}.pipe; cat {file}.pipe > {file} 2>&- &
        exec ip netns exec ${{P}}{machine} sidestep capture {interface} -w - > {file}.pipe"
    );
    let capture = Background::start(&mut site.command(&line));
    eventually("the capture has begun", || {
        site.path(&file).metadata().is_ok_and(|it| it.len() >= 24)
    });
    capture
}

/// The depth of the stack of each of our datagrams, once there are so many.
fn depths(site: &Site, interface: &str, count: usize) -> Vec<usize> {
    let read = || {
        let frames = pcap::frames(&site.path(&format!("{interface}.pcap")));
        let ours = frames.iter().filter_map(|frame| {
            let (labels, packet) = pcap::unwrap(frame)?;
            (packet.transport?.udp()?.destination_port == PORT).then_some(labels.len())
        });
        ours.collect::<Vec<_>>()
    };
    eventually("they are captured", || read().len() >= count);
    read()
}

fn send(site: &Site, machine: &str, to: &str, ttl: u32) {
    let socket = site.inside(machine, || UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.set_ttl(ttl).unwrap();
    socket.send_to(&[0; 1200], (to, PORT)).unwrap();
}

#[test]
fn under_a_controller_it_sees_what_xdp_forwards_and_drops_and_what_the_kernel_handles() {
    let Some(_turn) = needs_tools() else { return };
    let mut site = Triangle::with_lan(NATIVE_LAN);
    site.start_routers("");
    site.run("on ha ping -c1 -w30 10.20.0.2");
    let captures = ["to-b", "lan"].map(|interface| start(&site, "a", interface));
    site.shell("on a sidestep capture lan -w second.pcap").fails(1, "another capture");
    site.shell("on a sidestep capture nowhere -w second.pcap").fails(2, "no interface");
    assert!(!site.path("second.pcap").exists());

    // Forwarded each way by XDP; dropped by it; and from and to the router's own kernel.
    let sendings = [
        ("ha", "10.20.0.2", 9),
        ("hb", "10.10.0.2", 9),
        ("hb", "10.10.0.2", 2),
        ("a", "10.1.0.1", 9),
        ("b", "10.1.0.0", 9),
    ];
    for (count, (from, to, ttl)) in (1..).zip(sendings) {
        send(&site, from, to, ttl);
        depths(&site, "to-b", count);
    }
    assert_eq!(site.counter("a", "ttl_expired"), 1);
    let [on_link, on_lan] = captures;
    assert!(on_link.interrupt().stderr.contains("Captured"));
    assert_eq!(
        [depths(&site, "to-b", 5), depths(&site, "lan", 2)],
        [vec![1, 1, 1, 0, 0], vec![0, 0]]
    );

    // A ring that was left behind would fill up, and then count each frame.
    drop(on_lan);
    if std::env::var_os("SIDESTEP_GUEST").is_none() {
        site.run("on ha ping -qf -c 15000 -s 1400 -w 30 10.20.0.2");
        assert_eq!(site.counter("a", "uncaptured"), 0);
    }
    site.run("on a sidestep capture to-b -w few.pcap --count 3");
    assert_eq!(pcap::frames(&site.path("few.pcap")).len(), 3);
}

#[test]
fn so_it_does_where_the_kernel_forwards_or_xdp_does_for_it() {
    let Some(_turn) = needs_tools() else { return };
    for flags in ["", "--accelerate"] {
        let mut scene = Scene::with_two_uplinks();
        // XDP forwards only from one next hop to another.
        scene.site.run(
            "ip_on r route add 192.0.2.0/24 via 10.9.0.2; on h ethtool -K eth0 tx off gro on
            for n in 1 2; do on g$n ethtool -K wan gro on; done",
        );
        scene.start_agent(flags, if flags.is_empty() { 4 } else { 5 });
        eventually("XDP forwards if it is asked to", || {
            scene.flows("h", 0);
            flags.is_empty() || scene.site.counter("r", "accelerated") > 0
        });
        let _captures = ["lan", "up1"].map(|interface| start(&scene.site, "r", interface));
        let before = scene.site.counter("r", "accelerated");
        scene.flows("h", 0);
        let accelerated = scene.site.counter("r", "accelerated") - before;
        assert_eq!(accelerated, if flags.is_empty() { 0 } else { FLOWS as u64 });
        assert_eq!(["lan", "up1"].map(|it| depths(&scene.site, it, FLOWS).len()), [FLOWS; 2]);
    }
}
