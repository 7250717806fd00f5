//! Routers with agents and without, all on the kernel's MPLS, in one ring.

use sidestep_linux::PacketSocket;

use crate::support::frr_ring::{ROUTERS, Ring, label, loopbacks};
use crate::support::guest::needs_kernel_mpls;
use crate::support::{Site, eventually, needs_alone};

const MPLS: u16 = 0x8847;

fn expect_all_pairs_to_talk(site: &Site) {
    for (index, from) in ROUTERS.into_iter().enumerate() {
        for to in ROUTERS[index + 1..].iter().flat_map(|to| loopbacks(to)) {
            eventually(&format!("{from} reaches {to}"), || site.pings(from, &to));
        }
    }
}

/// What tshark makes of a frame of class 5 that `b` sends through `a`, as it reaches `d`.
fn label_and_class_after_transit(site: &Site) -> String {
    let read = |router, path| site.run(&format!("on {router} cat /sys/class/net/{path}"));
    let address = read("a", "to-b/address");
    let mac = address.trim().split(':').map(|byte| u8::from_str_radix(byte, 16).unwrap());
    let mut frame: Vec<_> = mac.chain([2, 0, 0, 0, 0, 1]).chain(MPLS.to_be_bytes()).collect();
    frame.extend((label("a", "d") << 12 | 5 << 9 | 1 << 8 | 64).to_be_bytes());
    let datagram = etherparse::PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 4], 64).udp(9, 9);
    datagram.write(&mut frame, b"of the user's class").unwrap();

    let receiver = site.inside("d", || PacketSocket::open(MPLS).unwrap());
    let sender = site.inside("b", || PacketSocket::open(0).unwrap());
    sender.send(read("b", "to-a/ifindex").trim().parse().unwrap(), &frame).unwrap();
    let (mut buffer, mut arrived) = ([0; 2048], Vec::new());
    eventually("the frame arrives", || {
        arrived = receiver.receive(&mut buffer).map_or(Vec::new(), |(_, frame)| frame.to_vec());
        arrived.ends_with(b"class")
    });

    let length = arrived.len() as u32;
    let pcap_headers = [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65_535, 1, 0, 0, length, length];
    let pcap: Vec<_> = pcap_headers.into_iter().flat_map(u32::to_le_bytes).chain(arrived).collect();
    std::fs::write(site.path("frame.pcap"), pcap).unwrap();
    site.run("tshark -n -r frame.pcap -T fields -e mpls.label -e mpls.exp")
}

#[test]
fn routers_of_both_kinds_alternate_and_our_repair_crosses_theirs() {
    let Some(_turn) = needs_alone(&["ip", "ping", "vtysh", "tshark"]) else { return };
    let Some(()) = needs_kernel_mpls() else { return };
    // So b reaches d through a, and a reaches c through b.
    let mut site = Ring { bottom_metric: 30, has_sr: true, has_bfd: false }.build();
    expect_all_pairs_to_talk(&site);
    let without_agents = label_and_class_after_transit(&site);
    assert!(without_agents.starts_with(&format!("{}\t", label("d", "d"))), "{without_agents}");
    for router in ["a", "c"] {
        site.start_beside_frr(router);
        site.wait_for_neighbours(router);
    }
    expect_all_pairs_to_talk(&site);
    assert_eq!([site.counter("a", "pushed"), site.counter("c", "delivered")], [0, 0]);
    assert_eq!(label_and_class_after_transit(&site), without_agents);

    // The way around needs labels, since the route of d leads back to a.
    site.run("ip_on b link set to-a down");
    eventually("the cut is seen", || site.port("a", "to-b")["live"] == false);
    for to in loopbacks("b") {
        let repaired = || site.port("a", "to-b")["repaired"].as_u64().unwrap();
        let before = repaired();
        eventually(&format!("a reaches {to} again"), || site.pings("a", &to));
        assert!(repaired() > before, "something other than the repair carried the traffic");
    }
}
