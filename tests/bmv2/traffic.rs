//! Ordinary traffic through switches, and what they say of it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use sidestep_linux::{Namespace, Netlink, PacketSocket};

use super::{SWITCH, with_switches};
use crate::support::{Background, Lab, SIX, command, eventually, needs_alone, sidestep};

impl Lab {
    fn inside_router<T: Send>(&self, router: usize, work: impl FnOnce() -> T + Send) -> T {
        let namespace = Namespace::open(&self.file(&format!("ns/r{router}"))).unwrap();
        namespace.run(|| Ok(work())).unwrap()
    }
}

#[test]
fn a_small_mtu_gets_an_error_or_fragments_and_never_silence() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "ip"]) else { return };
    crate::traffic::meets_small_mtus("--backend bmv2");
}

#[test]
fn a_host_is_told_when_its_router_has_no_way() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping"]) else { return };
    let lab = Lab::headless("line:2", "--backend bmv2 --no-igp");
    lab.lab("fail", "--link R1 R2");
    eventually("IPv4 is refused", || lab.is_refused_by("R1", "h1", "h2"));
    assert!(lab.shell("h1", "ping -6 -c1 -W1 h2").stdout.contains("Destination unreachable"));
}

#[test]
fn a_router_alert_passes_through_each_agent() {
    let Some(_turn) = needs_alone(&[SWITCH]) else { return };
    let lab = Lab::headless("line:3", "--backend bmv2 --no-igp");
    let mut ip = Vec::new();
    let udp = etherparse::PacketBuilder::ipv4([10, 0, 1, 2], [10, 0, 3, 2], 64).udp(9, 9);
    udp.write(&mut ip, b"alert").unwrap();
    let labels = |ttl: u32| [1 << 12 | ttl, 16003 << 12 | 1 << 8 | ttl].map(u32::to_be_bytes);

    let at_egress = lab.inside_router(2, || PacketSocket::open(0x8847).unwrap());
    let peer_mac = lab.port("R1", "R2")["peer_mac"].as_str().unwrap().to_owned();
    let peer_mac: Vec<_> =
        peer_mac.split(':').map(|it| u8::from_str_radix(it, 16).unwrap()).collect();
    lab.inside_router(0, || {
        let own = Netlink::open().unwrap().interface_named("eth1").unwrap().unwrap();
        let frame =
            [&peer_mac[..], &own.mac, &[0x88, 0x47], labels(9).as_flattened(), &ip].concat();
        PacketSocket::open(0).unwrap().send(own.index, &frame).unwrap();
    });
    let wanted = [labels(8).as_flattened(), &ip].concat();
    eventually("it travels on with its alert", || {
        at_egress.receive(&mut [0; 256]).is_some_and(|(_, frame)| frame.ends_with(&wanted))
    });
    eventually("the host has it", || {
        lab.shell("h3", "awk '/^Udp: [0-9]/ {print $3}' /proc/net/snmp").ok().trim() == "1"
    });
}

#[test]
fn counters_and_repairs_are_shown_and_are_in_the_metrics() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping"]) else { return };
    let lab = Lab::headless("ring:3", "--backend bmv2 --no-igp");
    lab.lab("fail", "--link R1 R2");
    lab.wait_for_ports_down(2);
    lab.shell("h1", "ping -4 -c5 -i0.05 h2").ok();
    lab.shell("h1", "ping -4 -c1 -t1 h2");
    assert_eq!(["pushed", "ttl_expired"].map(|name| lab.total(name)), [11, 1]);
    let (dead, other) = (lab.port("R1", "R2"), lab.port("R1", "R3"));
    assert_eq!([&dead["repaired"], &other["tx_packets"], &other["tx_bytes"]], [5, 5, 5 * 102]);
    assert!(other["rx_packets"].as_u64() >= Some(5));
    assert!(sidestep(&format!("show repairs --lab {}", lab.name)).ok().contains("is down"));

    lab.lab("stop", "--agent R1");
    let folder = lab.file("r0").display().to_string();
    let _agent = Background::start(&mut command(&format!(
        "lab exec {} R1 -- {} agent --state-dir {folder} --bmv2 bmv2-agent --p4runtime unix:{folder}/switch.sock --metrics 9100",
        lab.name,
        crate::support::SIDESTEP
    )));
    let scrape = || {
        let mut stream = TcpStream::connect("127.0.0.1:9100").ok()?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
        let mut text = String::new();
        stream.read_to_string(&mut text).ok().map(|_| text)
    };
    let wanted =
        r#"sidestep_port_repaired_packets_total{router="R1",interface="eth1",peer="R2"} 5"#;
    eventually("the metrics have them", || {
        lab.inside_router(0, scrape).is_some_and(|text| text.contains(wanted))
    });

    // An agent whose switch has gone still answers.
    lab.lab("stop", "--switch R1");
    assert_eq!(lab.port("R1", "R2")["repaired"], 5);
}

#[test]
fn unlimited_iperf3_loses_no_link_but_a_failure_under_it_is_found() {
    let Some(_turn) = needs_alone(&[SWITCH, "iperf3", "ping"]) else { return };
    let lab = Lab::headless(SIX, "--backend bmv2 --no-igp");
    let flood = |flags: &str| {
        eventually("the last iperf3 has gone", || {
            !lab.shell("h4", "ss -Hltn").ok().contains("5201")
        });
        lab.shell("h4", "iperf3 --server --one-off --daemon").ok();
        eventually("iperf3 listens", || lab.shell("h4", "ss -Hltn").ok().contains("5201"));
        let client = format!("lab exec {} h1 -- iperf3 --json -c h4 {flags}", lab.name);
        Background::start(&mut command(&client))
    };
    for flags in ["-t 3", "-t 4 -P 32 --bidir", "-t 3 -u -b 0"] {
        let report = flood(flags).wait().json();
        assert!(
            report["end"]["sum_received"]["bytes"].as_u64() > Some(100_000),
            "{}",
            report["end"]
        );
        for (router, port) in lab.ports() {
            assert!(port["alarms"] == 0 && port["failures"] == 0, "{flags}: {router}: {port}");
        }
    }

    let _flood = flood("-t 20 -P 4");
    std::thread::sleep(Duration::from_secs(1));
    lab.lab("fail", "--link P2 P4 --silent");
    eventually("the silent link is found", || lab.port("P2", "P4")["failures"] == 1);
    lab.lab("stop", "--switch P5");
    eventually("the stopped switch is found", || {
        let ports = lab.ports();
        ports.iter().filter(|(_, port)| port["peer"] == "P5").all(|(_, port)| port["live"] == false)
    });
}

#[test]
fn hitless_packets_cross_switches_and_none_is_lost_to_a_silent_failure() {
    let Some(_turn) = needs_alone(&[SWITCH]) else { return };
    let policy = "[[policy]]\nfrom = 'P1'\nto = 'P6'\nhitless = true\n";
    let network = with_switches(&format!("{SIX}\n{policy}"), &["P2", "P3", "P4", "P5"]);
    let lab = Lab::headless(&network, "--no-igp");
    let traffic = lab.start_traffic("h1", "h6", 200);
    for link in ["P2 P4", "P3 P5"] {
        lab.lab("fail", &format!("--link {link} --silent"));
        lab.wait_for_ports_down(2);
        lab.lab("restore", &format!("--link {link}"));
        lab.wait_for_ports_down(0);
    }
    assert_eq!(traffic.sent_and_lost().1, 0);
    assert!(lab.total("eliminated") > 0);
}
