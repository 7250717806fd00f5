//! What the interpreter leaves open: frames that are not ours, bad frames, echoes and counters.

use std::time::Instant;

use sidestep_p4::{CONTROL_MAC, CONTROL_PORT, Switch, mtu_frame, port_frame};
use sidestep_planner::interpret::PortState;

use crate::bench::{Bench, DEVICE_ID, with_bench};
use crate::frames::{Ip, Labels, MPLS, arriving, ethernet, leaving, own_mac, peer_mac};
use crate::plans::{behind, h1, p1};

pub(crate) const HOST: u16 = 3;

pub(crate) async fn running_p1(bench: &mut Bench) -> Switch {
    let mut switch = bench.connect(DEVICE_ID, 10).await.unwrap();
    switch.install(&p1()).await.unwrap();
    bench.set_dead(&switch, &[]).await;
    switch
}

pub(crate) fn echo(ttl: u8) -> Ip {
    let address = "169.254.0.1".parse().unwrap();
    Ip { ports: 3785, ttl, ..Ip::udp(address, address) }
}

#[test]
fn frames_that_are_not_ours_are_ignored_and_bad_ones_are_counted() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let ip = Ip::udp(h1(), behind(102));
        let labelled =
            |stack: &[u32], port| Labels::new(stack, 9).frame(arriving(port), &ip.bytes());
        let to = |address: &str| Ip::udp(h1(), address.parse().unwrap());
        let cases = [
            (HOST, ethernet(arriving(HOST), 0x0806, &[0; 28]), None),
            (HOST, ip.frame([[1, 0, 0x5e, 0, 0, 5], peer_mac(HOST)]), None),
            (HOST, ip.frame([own_mac(1), peer_mac(HOST)]), None),
            (HOST, to("203.0.113.1").frame(arriving(HOST)), None),
            (1, ip.frame(arriving(1)), None),
            (1, echo(254).frame(arriving(1)), None),
            (1, Ip { source: h1(), ..echo(255) }.frame(arriving(1)), None),
            (1, Labels::new(&[102], 9).frame(leaving(1), &ip.bytes()), None),
            (1, Labels::new(&[102], 9).frame(arriving(2), &ip.bytes()), None),
            (1, ethernet(arriving(1), 0x88b5, &[0; 46]), None),
            (HOST, ethernet(arriving(HOST), 0x88b5, &[0; 46]), Some("forged_message")),
            (HOST, mtu_frame(1, 68), Some("forged_control")),
            (1, labelled(&[1], 1), Some("reserved_label")),
            (4, labelled(&[102], 4), None),
            (CONTROL_PORT, ip.frame(arriving(HOST)), None),
            (HOST, port_frame(1, PortState::Dead, [0; 6], [0; 6]), Some("forged_control")),
            (1, port_frame(1, PortState::Dead, [0; 6], [0; 6]), Some("forged_control")),
            (HOST, echo(255).frame(arriving(HOST)), Some("forged_probe")),
            (HOST, labelled(&[102], HOST), Some("label_from_host")),
            (HOST, ip.frame(arriving(HOST))[..40].to_vec(), Some("truncated")),
            (HOST, ethernet(arriving(HOST), 0x86dd, &ip.bytes()), Some("truncated")),
            (1, ethernet(arriving(1), MPLS, &[0, 6]), Some("truncated")),
            (1, labelled(&[101], 1)[..30].to_vec(), Some("truncated")),
            (1, labelled(&[102; 17], 1), Some("endless_stack")),
            (1, labelled(&[7, 102], 1), Some("reserved_label")),
            (1, Labels::new(&[101], 9).frame(arriving(1), &[0; 40]), Some("not_ip")),
        ];
        for (port, frame, reason) in cases {
            bench.send(port, &frame);
            reason.into_iter().for_each(|reason| bench.expect_drop(reason));
            bench.check_drops(&switch).await;
        }

        // Nothing came out before these, and the forged reports changed nothing.
        bench.send(2, &labelled(&[0, 2, 102], 2));
        assert_eq!(bench.receive(), (1, Labels::new(&[102], 8).frame(leaving(1), &ip.bytes())));
        bench.send(2, &Labels::new(&[102], 9).frame(arriving(2), &[]));
        assert_eq!(bench.receive(), (1, Labels::new(&[102], 8).frame(leaving(1), &[])));
    });
}

#[test]
fn a_neighbours_echo_is_looped_even_on_a_dead_port() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        bench.set_dead(&switch, &[1]).await;
        bench.send(1, &echo(255).frame(arriving(1)));
        assert_eq!(bench.receive(), (1, echo(254).frame(leaving(1))));
        assert!(switch.counters().await.unwrap().events.contains(&("probe_looped", 1)));
    });
}

#[test]
fn the_kernel_delivers_to_a_host_whose_mac_is_unknown() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let report = port_frame(HOST, PortState::Up, own_mac(HOST), [0; 6]);
        bench.send(CONTROL_PORT, &report);
        bench.wait_for_reports(&switch).await;
        let ip = Ip::udp(behind(102), h1());
        bench.send(1, &Labels::new(&[101], 9).frame(arriving(1), &ip.bytes()));
        let stripped = ip.with_ttl(9).frame([CONTROL_MAC, peer_mac(1)]);
        assert_eq!(bench.receive(), (CONTROL_PORT, stripped));
    });
}

#[test]
fn a_repair_needs_no_controller_and_is_counted_with_the_bytes_that_left() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        bench.set_dead(&switch, &[1]).await;
        drop(switch);
        let frame = Ip::udp(h1(), behind(102)).frame(arriving(HOST));
        bench.send(HOST, &frame);
        let (exit, repaired) = bench.receive();
        assert_eq!((exit, repaired.len()), (2, frame.len() + 8));

        let counters = bench.connect(DEVICE_ID, 11).await.unwrap().counters().await.unwrap();
        let rows = counters.ports.iter().map(|port| {
            (
                port.switch_port,
                [port.rx_packets, port.rx_bytes, port.tx_packets, port.tx_bytes, port.repaired],
            )
        });
        let (came, left) = (frame.len() as u64, repaired.len() as u64);
        let wanted = [(1, [0, 0, 0, 0, 1]), (2, [0, 0, 1, left, 0]), (HOST, [1, came, 0, 0, 0])];
        assert_eq!(rows.collect::<Vec<_>>(), wanted);
        assert!(counters.events.contains(&("pushed", 1)));
    });
}

#[test]
fn a_stream_keeps_its_order_through_each_kind_of_hop() {
    const PACKETS: u32 = 3000;
    const IN_FLIGHT: u32 = 16;
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let ip = Ip::udp(h1(), behind(102));
        for (kind, stack, dead) in [
            ("plain", &[102][..], &[][..]),
            ("waypoint", &[101, 102], &[]),
            ("repair", &[102], &[1]),
        ] {
            bench.set_dead(&switch, dead).await;
            let (payload, start) = (|ports| Ip { ports, ..ip }.bytes(), Instant::now());
            for number in 0..PACKETS + IN_FLIGHT {
                if number < PACKETS {
                    bench.send(2, &Labels::new(stack, 9).frame(arriving(2), &payload(number)));
                }
                if let Some(due) = number.checked_sub(IN_FLIGHT) {
                    assert!(bench.receive().1.ends_with(&payload(due)), "{kind} {due}");
                }
            }
            let rate = f64::from(PACKETS) / start.elapsed().as_secs_f64();
            println!("{kind}: {rate:.0} packets a second");
        }
    });
}
