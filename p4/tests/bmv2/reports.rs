//! What the switch leaves to its agent, and what it does when the agent says too much or nothing.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_p4::{
    CONTROL_MAC, CONTROL_PORT, Counters, Reason, Report, Switch, advice_frames,
    forget_routes_frame, mtu_frame, route_frame,
};
use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;
use tonic::transport::Endpoint;

use crate::bench::{Bench, DEVICE_ID, says_busy, with_bench};
use crate::forwarding::{HOST, echo, running_p1};
use crate::frames::{Ip, Labels, arriving, leaving, peer_mac};
use crate::plans::{behind, h1, p1};

/// A little longer than the switch keeps advice and routes.
const LAPSE: Duration = Duration::from_millis(3100);

#[track_caller]
fn expect_report(bench: &Bench, port: u16, frame: &[u8], reason: Reason) {
    bench.send(port, frame);
    let (exit, report) = bench.receive();
    let wanted = Report { reason: Some(reason), wants_route: false, port, frame };
    assert_eq!((exit, Report::read(&report)), (CONTROL_PORT, Some(wanted)));
}

fn exit_of(bench: &Bench, ip: Ip) -> u16 {
    bench.send(HOST, &ip.frame(arriving(HOST)));
    bench.receive().0
}

async fn count(switch: &Switch, event: &str) -> u64 {
    switch.counters().await.unwrap().events.iter().find(|(name, _)| *name == event).unwrap().1
}

#[test]
fn a_packet_that_its_labels_make_too_big_goes_to_the_agent() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let (out, back) = (Ip::udp(h1(), behind(102)), Ip::udp(behind(102), h1()));
        let length = out.bytes().len() as u32;
        let for_host = Labels::new(&[101], 9).frame(arriving(1), &back.bytes());
        let mtus = [mtu_frame(1, length + 4), mtu_frame(2, length + 7), mtu_frame(HOST, length)];
        bench.order(&switch, &mtus).await;
        assert_eq!(exit_of(bench, out), 1);
        bench.send(1, &for_host);
        assert_eq!(bench.receive().0, HOST);

        // The repair has two labels.
        bench.set_dead(&switch, &[1]).await;
        bench.order(&switch, &[mtu_frame(HOST, length - 1)]).await;
        for (port, frame) in [(HOST, out.frame(arriving(HOST))), (1, for_host)] {
            expect_report(bench, port, &frame, Reason::TooBig { room: length - 1 });
            bench.expect_drop("too_big");
        }
        bench.check_drops(&switch).await;
    });
}

#[test]
fn a_router_alert_goes_to_the_agent_alone() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let ip = Ip::udp(h1(), behind(102));
        for stack in [&[1, 102][..], &[101, 1, 102]] {
            let frame = Labels::new(stack, 9).frame(arriving(2), &ip.bytes());
            expect_report(bench, 2, &frame, Reason::RouterAlert);
        }
        assert_eq!(exit_of(bench, ip), 1);
        bench.check_drops(&switch).await;
    });
}

#[test]
fn a_route_that_is_not_known_is_left_to_the_kernel_and_asked_for() {
    with_bench(async |bench| {
        let (mut switch, mut rules) = (running_p1(bench).await, p1());
        rules.ladder.igp = true;
        switch.install(&rules).await.unwrap();
        bench.set_dead(&switch, &[1, 2]).await;
        let ip = Ip::udp(h1(), behind(102));
        let frame = ip.frame(arriving(HOST));
        let expect_question = |bench: &Bench| {
            bench.send(HOST, &frame);
            let mut sent = [bench.receive().1, bench.receive().1];
            sent.sort();
            assert_eq!(sent[0], ip.frame([CONTROL_MAC, peer_mac(HOST)]));
            let question = Report { reason: None, wants_route: true, port: HOST, frame: &frame };
            assert_eq!(Report::read(&sent[1]), Some(question));
        };
        expect_question(bench);
        for is_forgotten in [true, false] {
            bench.order(&switch, &[route_frame(ip.destination, None)]).await;
            expect_report(bench, HOST, &frame, Reason::NoPath);
            bench.expect_drop("no_path");
            if is_forgotten {
                bench.order(&switch, &[forget_routes_frame()]).await;
            } else {
                std::thread::sleep(LAPSE);
            }
            expect_question(bench);
        }
    });
}

#[test]
fn the_widest_advice_is_kept_and_it_lapses_without_the_agent() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        let (egress, ip) = (Label::new(102).unwrap(), Ip::udp(h1(), behind(102)));
        let others = (0..20).map(|host| format!("192.0.2.{host}/32").parse().unwrap());
        let all: IpNet = "0.0.0.0/0".parse().unwrap();
        let heard = others.chain([all]).map(|prefix| (1, egress, prefix, &Advice::Blocked));
        bench.order(&switch, &advice_frames((egress, all), &heard.collect::<Vec<_>>())).await;
        assert_eq!(exit_of(bench, ip), 2);
        std::thread::sleep(LAPSE);
        assert_eq!(exit_of(bench, ip), 1);
    });
}

#[test]
fn reports_of_doomed_packets_are_rate_limited() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        bench.set_dead(&switch, &[1, 2]).await;
        let (frame, start) = (Ip::udp(h1(), behind(102)).frame(arriving(HOST)), Instant::now());
        bench.send_burst(HOST, &frame, 500);
        (0..500).for_each(|_| bench.expect_drop("no_path"));
        bench.check_drops(&switch).await;
        let most = (33 + start.elapsed().as_millis() as u64).min(499);
        let reports = count(&switch, "to_agent").await;
        assert!((32..=most).contains(&reports), "{reports} of at most {most}");
    });
}

#[test]
fn a_switch_that_falls_behind_says_so() {
    with_bench(async |bench| {
        let _switch = running_p1(bench).await;
        let frame = Ip::udp(h1(), behind(102)).frame(arriving(HOST));
        bench.send_burst(HOST, &frame, 1000);
        let mut sent = std::iter::from_fn(|| bench.try_receive());
        assert!(sent.any(|(exit, frame)| exit == CONTROL_PORT && says_busy(&frame)));
    });
}

#[test]
fn counters_are_read_beside_the_primary_without_disturbing_it() {
    with_bench(async |bench| {
        let mut switch = running_p1(bench).await;
        assert_eq!(exit_of(bench, Ip::udp(h1(), behind(102))), 1);
        bench.send(2, &echo(255).frame(arriving(2)));
        assert_eq!(bench.receive(), (2, echo(254).frame(leaving(2))));
        let channel = Endpoint::from_shared(bench.address()).unwrap().connect_lazy();
        let counters = Counters::read(channel, DEVICE_ID, &[1, 2]).await.unwrap();
        let packets = counters.ports.iter().map(|port| [port.rx_packets, port.tx_packets]);
        assert_eq!(packets.collect::<Vec<_>>(), [[0, 1], [1, 0]]);
        assert_eq!(switch.commit(1).await, Ok(1));
    });
}
