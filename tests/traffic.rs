//! Ordinary traffic arrives intact.

use crate::support::{Lab, SIX, eventually, needs};

#[test]
fn traceroute_shows_every_router_during_a_repair() {
    let Some(_turn) = needs(&["traceroute"]) else { return };
    let lab = Lab::headless(SIX, "--no-igp");
    lab.lab("fail", "--link P2 P4");
    lab.wait_for_ports_down(2);
    for family in [4, 6] {
        // One hop at a time, or traceroute gives up on a hop as soon as a later one has answered.
        let hops = lab.shell("h1", &format!("traceroute -{family} -e -q1 -N1 h4")).ok();
        let names: Vec<_> =
            hops.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(names, ["P1", "P2", "P5", "P6", "P4", "h4"], "{hops}");
        assert!(hops.contains("MPLS:L=106"), "{hops}");
    }
}

#[test]
fn icmp_errors_are_rate_limited() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up("line:2", "--no-igp");
    lab.shell("h1", "ping -4 -q -t 1 -l 3000 -c 3000 -W 1 h2");
    let table = lab.shell("h1", "grep Icmp: /proc/net/snmp").ok();
    let mut columns =
        table.lines().next().unwrap().split(' ').zip(table.lines().nth(1).unwrap().split(' '));
    let errors: u64 = columns.find(|(name, _)| *name == "InTimeExcds").unwrap().1.parse().unwrap();
    assert!(lab.total("ttl_expired") == 3000 && (1..1500).contains(&errors), "{errors}");
}

#[test]
fn a_full_packet_crosses_the_deepest_repair_and_a_depth_limit_holds_on_the_wire() {
    let Some(_turn) = needs(&["ping", "tshark"]) else { return };
    let policy = "[[policy]]\nfrom = 'P1'\nto = 'h4'\nrepair = 'next-segment'\nvia = ['P2', 'P5', 'P6', 'P5', 'P6', 'P5', 'P6', 'P5', 'P6', 'P5', 'P6', 'P5', 'P6', 'P5']";
    for depth in [16, 3] {
        let lab =
            Lab::headless(&format!("{SIX}\n{policy}"), &format!("--no-igp --max-depth {depth}"));
        lab.lab("fail", "--link P1 P2");
        lab.wait_for_ports_down(2);
        let ping = || {
            drop(
                lab.shell("h1", "ping -4 -c1 -M do -s 1472 h4 && ping -6 -c1 -M do -s 1452 h4")
                    .ok(),
            )
        };
        let depths = |link| {
            let stacks = lab.capture(link, "mpls && ip.src == 10.0.1.2", &["mpls.label"], ping);
            stacks.iter().map(|stack| stack.split(',').count()).collect::<Vec<_>>()
        };
        assert_eq!(depths("P1 P3"), [depth]);
        let zigzags = depths("P5 P6");
        assert!(
            zigzags.len() >= 12 && zigzags.iter().all(|&labels| labels <= depth),
            "{zigzags:?}"
        );
    }
}

#[test]
fn a_small_mtu_gets_an_error_or_fragments_and_never_silence() {
    let Some(_turn) = needs(&["ping", "ip"]) else { return };
    meets_small_mtus("");
}

pub(crate) fn meets_small_mtus(flags: &str) {
    let lab = Lab::headless("line:3", &format!("--no-igp {flags}"));
    // Each failure leaves a path MTU behind in the host, which would hide the next.
    let ping = |flags: &str| {
        lab.shell(
            "h1",
            &format!("ip route flush cache; ip -6 route flush cache; ping -n -c1 -W1 {flags} h3"),
        )
    };
    assert!(lab.reaches("h1", &["h3"]));
    ping("-4 -s 5000").ok();
    ping("-6 -s 5000").ok();
    for (ends, mtu, fits) in [
        ([("R3", "eth2"), ("h3", "eth0")], 1450, 1450),
        ([("R2", "eth2"), ("R3", "eth1")], 1400, 1396),
    ] {
        for (node, interface) in ends {
            lab.shell(node, &format!("ip link set {interface} mtu {mtu}")).ok();
        }
        eventually("the sender is told", || {
            ping("-4 -M do -s 1472").stdout.contains(&format!("mtu = {fits}"))
        });
        assert!(ping("-6 -M do -s 1452").stdout.contains(&format!("mtu={fits}")));
        ping("-4 -M dont -s 1472").ok();
    }
}

#[test]
fn frames_up_to_the_largest_mtu_work() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up("line:2", "--no-igp --mtu 15936");
    for size in [3408, 8972, 15908] {
        lab.shell("h1", &format!("ping -4 -c1 -M do -s {size} h2")).ok();
    }
}

#[test]
fn many_hosts_share_a_router_and_a_default_route_does_not_hide_the_router() {
    let Some(_turn) = needs(&["ping", "iperf3"]) else { return };
    let hosts: String =
        (1..=20).map(|n| format!("[[host]]\nname = 'h{n}'\nrouter = 'A'\n")).collect();
    let topology = format!(
        "router = [{{ name = 'A' }}, {{ name = 'B', prefixes = ['0.0.0.0/0', '::/0'] }}]\nlink = [{{ a = 'A', b = 'B' }}]\n\
         {hosts}[[host]]\nname = 'far'\nrouter = 'B'\naddresses = ['192.168.7.7/24']"
    );
    let lab = Lab::up(&topology, "--no-igp");
    assert!(lab.reaches("h20", &["h1", "h7", "far", "A"]));
    lab.start_tcp("h3", "A", 1).expect_tcp_to_finish();
    lab.shell("h1", "ping -4 -c1 -R far").ok();
}
