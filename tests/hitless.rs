//! Traffic that takes two paths at once.

use serde_json::Value;

use crate::support::{Background, Lab, SIX, eventually, list, needs, needs_alone, run, sidestep};

/// P1 reaches P6 over P2 and P4, and over P3 and P5.
fn six(more: &str) -> String {
    format!("{SIX}\n{more}\n[[policy]]\nname = 'voice'\nfrom = 'P1'\nto = 'P6'\nhitless = true\n")
}

fn end_at(lab: &Lab, router: &str) -> Value {
    let shown = lab.show("hitless").into_iter().find(|it| it["router"] == router).unwrap();
    shown["hitless"][0].clone()
}

#[track_caller]
fn expect_each_packet_once(traffic: Background) {
    let flow = &traffic.interrupt().json()["flows"][0];
    assert!(
        flow["sent"].as_u64() > Some(100) && flow["lost"] == 0 && flow["duplicates"] == 0,
        "{flow}"
    );
}

#[test]
fn no_packet_is_lost_or_doubled_and_a_dead_path_shows() {
    let Some(_turn) = needs_alone(&[]) else { return };
    let lab = Lab::headless(&six(""), "--no-igp");
    lab.lab("impair", "--link P3 P5 --delay 20ms");
    eventually("the long link is trusted", || {
        lab.port("P3", "P5")["round_trip_us"].as_u64() > Some(30_000)
    });
    lab.wait_for_ports_down(0);
    let traffic = lab.start_traffic("h1", "h6", 2000);
    for (part, how) in [("--link P1 P2", ""), ("--link P2 P4", "--silent"), ("--router P5", "")] {
        eventually("protection is whole", || end_at(&lab, "P6")["whole"] == true);
        lab.lab("fail", &format!("{part} {how}"));
        eventually("the dead path shows", || end_at(&lab, "P6")["whole"] == false);
        lab.lab("restore", part);
        lab.wait_for_ports_down(0);
    }
    for router in ["P1", "P6"] {
        lab.lab("stop", &format!("--agent {router}"));
        lab.lab("start", &format!("--agent {router}"));
    }
    expect_each_packet_once(traffic);
    assert!(list(&end_at(&lab, "P6")["paths"]).iter().all(|path| path["saved"].as_u64() > Some(0)));
}

#[test]
fn the_controller_finds_a_new_second_path() {
    let Some(_turn) = needs_alone(&[]) else { return };
    let policy = "[[policy]]\nfrom = 'R1'\nto = 'R2'\nhitless = true\n";
    let lab = Lab::up(&(sidestep("convert mesh:4").ok() + policy), "--no-igp");
    let ports = || {
        list(&end_at(&lab, "R1")["paths"]).iter().map(|it| it["port"].clone()).collect::<Vec<_>>()
    };
    let (before, traffic) = (ports(), lab.start_traffic("h1", "h2", 2000));
    let direct = lab.port("R1", "R2")["interface"].clone();
    let survivor = before.iter().find(|port| **port != direct).unwrap();

    lab.next_plan(|| _ = lab.lab("fail", "--link R1 R2"));
    eventually("protection is whole again", || end_at(&lab, "R2")["whole"] == true);
    assert!(ports().contains(survivor) && !ports().contains(&direct));
    lab.next_plan(|| _ = lab.lab("restore", "--link R1 R2"));
    expect_each_packet_once(traffic);
}

#[test]
fn the_wire_is_detnet_and_errors_come_once() {
    let Some(_turn) = needs(&["ping", "traceroute", "tshark"]) else { return };
    let lab = Lab::headless(&six(""), "--no-igp");
    assert!(lab.reaches("h1", &["h6"]));
    let ping = || _ = lab.shell("h1", "ping -4 -n -c3 -i0.05 -s 1000 h6").ok();
    lab.capture("P4 P6", "mpls", &["mpls.label"], ping);
    let mut tshark = std::process::Command::new("tshark");
    tshark.args([
        "-n",
        "-T",
        "fields",
        "-e",
        "data.data",
        "-Y",
        "mpls.bottom == 0 && frame.len > 1000",
    ]);
    tshark
        .args(["-d", "mpls.label==16-1048575,data", "-r"])
        .arg(lab.scratch.path().join("P4-P6.pcap"));
    let words = run(&mut tshark).ok();
    let numbers: Vec<_> =
        words.lines().map(|it| u32::from_str_radix(&it[..8], 16).unwrap()).collect();
    assert!(
        matches!(numbers[..], [first, _, last] if last < 1 << 28 && last == first + 2),
        "{numbers:?}"
    );

    let hops = lab.shell("h1", "traceroute -4 -n -q1 -N1 -w1 h6").ok();
    assert!(hops.lines().count() == 6 && !hops.contains('*'), "{hops}");
    lab.shell("P1", "ip link set eth1 mtu 1400").ok();
    eventually("the sender hears of the narrower path", || {
        let said = lab.shell("h1", "ping -4 -n -c1 -W1 -M do -s 1472 h6");
        (said.stdout + &said.stderr).contains("mtu")
    });
    eventually("what fits arrives", || {
        lab.shell("h1", "ping -4 -n -c1 -W1 -s 1472 h6").status == Some(0)
    });
}

#[test]
fn a_switch_may_carry_a_copy_and_is_refused_as_an_end() {
    let with_switch = |name: &str| {
        six("").replace(
            &format!(r#"name = "{name}","#),
            &format!(r#"name = "{name}", backend = "bmv2","#),
        )
    };
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&file, with_switch("P6")).unwrap();
    sidestep(&format!("plan {}", file.path().display())).fails(2, r#""P6""#);

    let Some(_turn) = needs_alone(&["simple_switch_grpc"]) else { return };
    let lab = Lab::headless(&with_switch("P2"), "--no-igp");
    let traffic = lab.start_traffic("h1", "h6", 200);
    lab.lab("fail", "--link P3 P5");
    eventually("the switch's copies are all there is", || {
        list(&end_at(&lab, "P6")["paths"]).iter().any(|path| path["saved"].as_u64() > Some(100))
    });
    expect_each_packet_once(traffic);
}
