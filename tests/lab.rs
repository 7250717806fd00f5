//! Labs, failures and the instrument.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{
    Background, Lab, SIDESTEP, SIX, command, eventually, list, needs, needs_alone, run, sidestep,
};

const MEASURE: &str = "measure examples/six.toml --from h1 --to h6 --link P2 P4";

/// The processes whose command line mentions a lab.
fn processes_of(lab: &str) -> usize {
    let lines = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|entry| std::fs::read(entry.path().join("cmdline")).ok());
    lines.filter(|line| String::from_utf8_lossy(line).contains(&format!("/labs/{lab}/"))).count()
}

#[track_caller]
fn assert_gone(lab: &str) {
    assert!(!Path::new("/run/sidestep/labs").join(lab).exists());
    assert!(
        !std::fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!("/labs/{lab}/"))
    );
    assert_eq!(processes_of(lab), 0);
}

#[test]
fn ping_and_tcp_work_before_during_and_after_a_cut_with_no_controller() {
    let Some(_turn) = needs(&["ping", "iperf3"]) else { return };
    let lab = Lab::headless(SIX, "--no-igp");
    assert!(lab.reaches("h1", &["h3", "h4", "h6"]));
    let transfer = lab.start_tcp("h1", "h4", 3);
    eventually("data flows", || lab.port("P1", "P2")["tx_bytes"].as_u64() > Some(50_000));
    lab.lab("fail", "--link P2 P4");
    lab.wait_for_ports_down(2);
    assert!(lab.reaches("h1", &["h3", "h4", "h6"]));
    transfer.expect_tcp_to_finish();
    assert!(lab.port("P2", "P4")["repaired"].as_u64() > Some(100));

    lab.lab("restore", "--link P2 P4");
    eventually("the short path is back", || lab.routers_on_the_way_back("h1", "h4") == Some(3));
    lab.start_tcp("h4", "h1", 1).expect_tcp_to_finish();
}

#[test]
fn silent_and_one_way_failures_are_found_at_both_ends_and_a_restored_link_loses_nothing() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::headless(SIX, "--no-igp");
    for fault in ["--silent", "--one-way", ""] {
        lab.lab("fail", &format!("--link P4 P2 {fault}"));
        lab.wait_for_ports_down(2);
        assert_eq!(
            lab.shell("P2", "cat /sys/class/net/eth2/carrier").ok().trim() == "1",
            !fault.is_empty()
        );
        assert!(lab.reaches("h1", &["h4"]));

        let (traffic, before) = (
            lab.start_traffic("h1", "h4", 50_000),
            lab.port("P2", "P4")["tx_packets"].as_u64().unwrap(),
        );
        lab.lab("restore", "--link P2 P4");
        eventually("the link carries traffic", || {
            lab.port("P2", "P4")["tx_packets"].as_u64().unwrap() > before + 1000
        });
        assert_eq!(traffic.sent_and_lost().1, 0, "{fault}");
        lab.wait_for_ports_down(0);
    }
}

#[test]
fn a_paused_agent_brings_no_port_down() {
    let Some(_turn) = needs(&[]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    let pid = std::fs::read_to_string(lab.file("r1/agent.pid")).unwrap().parse().unwrap();
    for signal in [Signal::SIGSTOP, Signal::SIGCONT] {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), signal).unwrap();
        std::thread::sleep(Duration::from_millis(300));
    }
    assert!(lab.ports().iter().all(|(_, port)| port["failures"] == 0));
}

#[test]
fn traffic_from_another_cpu_neither_drops_nor_reorders_a_stream() {
    let Some(_turn) = needs_alone(&["ping", "taskset"]) else { return };
    let lab = Lab::up("line:2", "--no-igp");
    assert!(lab.reaches("h1", &["h2"]));
    let traffic = lab.start_traffic("h1", "h2", 100_000);
    lab.shell("h1", "taskset -c 0 ping -4 -q -c1000 -i0.002 h2").ok();
    let flow = &traffic.interrupt().json()["flows"][0];
    assert!(flow["lost"] == 0 && flow["reordered"] == 0, "{flow}");
}

#[test]
fn a_capture_decodes_as_mpls_and_bfd() {
    let Some(_turn) = needs(&["ping", "tshark"]) else { return };
    let lab = Lab::headless(SIX, "--no-igp");
    lab.lab("fail", "--link P1 P2");
    lab.wait_for_ports_down(2);
    let ping = || drop(lab.shell("h1", "ping -4 -c1 -Q 0xb9 h4").ok());
    let seen =
        lab.capture("P1 P3", "icmp.type == 8", &["mpls.label", "mpls.ttl", "ip.dsfield"], ping);
    assert_eq!(seen, ["105,104\t63,63\t0xb9"]);
    let second = format!("lab capture {} --link P3 P1 --count 1 -w -", lab.name);
    let interfere = || sidestep(&second).fails(1, "another capture");
    let mut kinds = lab.capture("P1 P3", "udp", &["_ws.col.Protocol", "ip.ttl"], interfere);
    kinds.sort();
    kinds.dedup();
    assert_eq!(kinds, ["BFD Echo\t254", "BFD Echo\t255"]);

    let file = lab.scratch.path().join("five.pcap");
    lab.lab("capture", &format!("--link P1 P3 --count 5 -w {}", file.display()));
    assert_eq!(
        run(std::process::Command::new("tshark").args(["-n", "-r"]).arg(file)).ok().lines().count(),
        5
    );
}

#[test]
fn measure_sees_traffic_return_only_where_there_is_a_backup() {
    let Some(_turn) = needs_alone(&[]) else { return };
    for (flags, recovers) in [
        ("", true),
        ("--silent --ipv6", true),
        ("--protect none --timeout 300ms", false),
        ("--protect none --reconverge", true),
    ] {
        let result =
            sidestep(&format!("{MEASURE} --trials 2 --no-igp --format json {flags}")).json();
        let [sent, lost] = ["sent", "lost"].map(|field| result["noise"][field].as_u64().unwrap());
        assert_eq!(lost, 0, "{flags}: of {sent}, with nothing cut");
        assert_eq!(result["median_us"].is_number(), recovers, "{flags}");
        assert_eq!(list(&result["trials"]).len(), 2);
        for trial in list(&result["trials"]) {
            assert_eq!(
                (&trial["recovered"], trial["outage_us"].is_number()),
                (&recovers.into(), recovers),
                "{flags}"
            );
            assert!(flags.is_empty() || trial["lost"].as_u64() > Some(0), "{flags}");
        }
    }
    let table = sidestep("measure grid:3x3 --from h1 --to h3 --router R2 --protect node --no-igp --trials 1 --format csv").ok();
    assert!(
        table.starts_with("trial,sent,lost") && table.lines().nth(1).unwrap().contains(",true,"),
        "{table}"
    );
}

#[test]
fn with_nothing_cut_the_routers_counters_account_for_every_test_packet() {
    let Some(_turn) = needs_alone(&[]) else { return };
    let lab = Lab::up(crate::support::SIX, "--no-igp");
    let line = format!(
        "lab send {} --from h1 --to h6 --rate 100000 --duration 1s --format json",
        lab.name
    );
    let flow = &sidestep(&line).json()["flows"][0];
    let counts = [flow["sent"].as_u64().unwrap(), lab.total("pushed"), lab.total("delivered")];
    assert_eq!((counts, &flow["lost"]), ([100_000; 3], &0.into()), "{}", lab.troubles());
}

#[test]
fn labs_coexist_and_down_leaves_nothing() {
    let Some(_turn) = needs(&["ping", "iperf3"]) else { return };
    let (one, other) = (Lab::up("line:2", ""), Lab::up("line:2", ""));
    sidestep(&format!("lab up ring:3 --name {}", one.name)).fails(2, "exists");
    one.lab("fail", "--link R1 R2");
    assert!(!one.reaches("h1", &["h2"]) && other.reaches("h1", &["h2"]));

    let left_running = one.shell("h1", "sleep 600 >/dev/null 2>&1 & echo $!").ok();
    one.lab("down", "");
    one.lab("down", "");
    assert_gone(&one.name);
    assert!(std::fs::read_link(format!("/proc/{}/ns/net", left_running.trim())).is_err());
    assert!(other.reaches("h1", &["h2"]));
}

#[test]
fn ctrl_c_removes_the_lab_and_so_does_down_after_a_crash() {
    let Some(_turn) = needs_alone(&[]) else { return };
    for (signal, stage) in [
        (Signal::SIGINT, "ns"),
        (Signal::SIGINT, "faults.json"),
        (Signal::SIGKILL, "ns"),
        (Signal::SIGKILL, "faults.json"),
    ] {
        let measure = Background::start(&mut command(&format!("{MEASURE} --trials 100")));
        let lab = format!("measure-{}-0", measure.id());
        eventually("it got that far", || {
            Path::new("/run/sidestep/labs").join(&lab).join(stage).exists()
        });
        measure.signal(signal);
        let ran = measure.wait();
        if signal == Signal::SIGKILL {
            eventually("its daemons have ended with it", || processes_of(&lab) == 0);
            sidestep(&format!("lab down {lab}")).ok();
        } else {
            ran.fails(1, "interrupted");
        }
        assert_gone(&lab);
    }
}

#[test]
fn a_set_up_that_fails_leaves_nothing() {
    let Some(_turn) = needs(&[]) else { return };
    let folder = tempfile::tempdir().unwrap();
    let (file, name) =
        (folder.path().join("clash.toml"), format!("test-{}-clash", std::process::id()));
    std::fs::write(&file, SIX.replace(r#"b = "P6" }"#, r#"b = "P6", a_interface = "lo" }"#))
        .unwrap();
    sidestep(&format!("lab up {} --name {name}", file.display())).fails(1, "cannot make link 5");
    assert_gone(&name);
}

#[test]
fn without_root_the_error_names_what_is_missing() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("sidestep");
    run(std::process::Command::new("cp").arg(SIDESTEP).arg(&copy)).ok();
    std::fs::set_permissions(folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .unwrap();
    let unprivileged = |line: &str| {
        let mut command = std::process::Command::new(&copy);
        if nix::unistd::geteuid().is_root() {
            command.uid(65534).gid(65534);
        }
        run(command.args(line.split(' ')).current_dir("/"))
    };
    unprivileged("verify ring:5").ok();
    for line in ["demo", "lab up ring:3 --name mine", "agent"] {
        unprivileged(line).fails(1, "needs root: this process lacks CAP_NET_ADMIN");
    }
}

#[test]
fn a_one_way_measurement_drops_only_the_named_direction() {
    let Some(_turn) = needs_alone(&[]) else { return };
    let measure = "measure ring:5 --from h1 --to h3 --no-igp --one-way --format json";
    let lost = |link| {
        let flags = "--trials 1 --rate 2000";
        sidestep(&format!("{measure} {flags} --link {link}")).json()["trials"][0]["lost"].as_u64()
    };
    assert!(lost("R2 R3") > Some(0));
    assert_eq!(lost("R3 R2"), Some(0));
}
