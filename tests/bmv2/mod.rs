//! Labs of real BMv2 switches.

mod ladder;
mod traffic;

use serde_json::json;
use sidestep_api::{Address, Server};
use sidestep_planner::read;

use crate::support::{
    Background, Lab, SIDESTEP, SIX, SIX_LINKS, STEADY_PING, command, eventually, needs,
    needs_alone, run, sidestep,
};

const SWITCH: &str = "simple_switch_grpc";

/// Makes these routers of a topology switches.
fn with_switches(toml: &str, names: &[&str]) -> String {
    let mut topology =
        read::parse("test.toml", toml.as_bytes(), &Default::default()).unwrap().topology;
    for router in topology.routers.iter_mut().filter(|router| names.contains(&&*router.name)) {
        router.switch = Some(Default::default());
    }
    read::to_toml(&topology)
}

#[test]
fn ping_and_tcp_cross_each_single_cut_with_no_controller() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "iperf3"]) else { return };
    let lab = Lab::headless(SIX, "--backend bmv2 --no-igp");
    for (link, how) in SIX_LINKS.into_iter().zip(["", "--silent"].into_iter().cycle()) {
        let transfer = lab.start_tcp("h1", "h4", 2);
        lab.lab("fail", &format!("--link {link} {how}"));
        lab.wait_for_ports_down(2);
        eventually("the hosts talk", || {
            lab.reaches("h1", &["h3", "h4", "h6"]) && lab.reaches("h6", &["h3", "h4"])
        });
        transfer.expect_tcp_to_finish();
        lab.lab("restore", &format!("--link {link}"));
        lab.wait_for_ports_down(0);
    }
}

#[test]
fn a_network_of_both_kinds_forwards_repairs_and_falls_back_on_the_igp() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "traceroute", "bird"]) else { return };
    let mixed = with_switches(SIX, &["P1", "P5"]);
    let lab = Lab::up(&mixed, "--wait-for-igp");
    lab.lab("stop", "--controller");
    lab.lab("fail", "--link P1 P2");
    lab.wait_for_ports_down(2);
    eventually("every router of the repair answers", || {
        let hops = lab.shell("h1", "traceroute -4 -q1 -N1 -w1 h4").ok();
        let names: Vec<_> =
            hops.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        matches!(names[..], ["P1", "P3", "P5", "P2" | "P6", "P4", "h4"])
    });
    drop(lab);

    let lab = Lab::headless(&mixed, "--protect igp");
    lab.lab("fail", "--link P1 P2");
    eventually("the switch's kernel takes over", || lab.reaches("h1", &["h4"]));
}

#[test]
fn a_second_controller_writes_nothing_and_a_restarted_switch_is_refilled() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping"]) else { return };
    let lab = Lab::up("line:3", "--backend bmv2 --no-igp");
    lab.lab("stop", "--controller");
    assert_eq!(lab.next_plan(|| drop(lab.lab("start", "--controller")))["written"], 0);

    assert!(lab.reaches("h1", &["h3"]));
    lab.lab("stop", "--agent R2");
    let ping = format!("lab exec {} h1 -- {STEADY_PING} h3", lab.name);
    let ping = Background::start(&mut command(&ping));
    std::thread::sleep(std::time::Duration::from_millis(200));
    lab.lab("start", "--agent R2");
    assert_eq!(ping.unanswered_pings(), [0; 0]);

    lab.lab("stop", "--switch R2");
    lab.wait_for_ports_down(2);
    assert!(!lab.reaches("h1", &["h3"]));
    lab.lab("start", "--switch R2");
    eventually("it forwards again", || lab.reaches("h1", &["h3"]));
}

#[test]
fn a_switch_that_the_user_started_is_driven_over_tls() {
    let Some(_turn) = needs(&[SWITCH]) else { return };
    // The lab only lends a namespace, in which the switch can have a port of loopback.
    let lab = Lab::up("line:2", "--no-igp");
    let folder = lab.scratch.path();
    std::fs::write(
        folder.join("one.toml"),
        "router = [{ name = 'S', backend = 'bmv2', p4runtime = '127.0.0.1:9559', device_id = 7 }]",
    )
    .unwrap();
    run(command("certs one.toml").current_dir(folder)).ok();
    let inside = |line: &str| {
        let mut command = command(&format!("lab exec {} h1 -- {line}", lab.name));
        command.current_dir(folder);
        command
    };
    let own = "certs/hosts/127.0.0.1";
    let _switch = Background::start(&mut inside(&format!(
        "{SWITCH} --no-p4 --device-id 7 -- --grpc-server-addr 127.0.0.1:9559 --grpc-server-ssl --grpc-server-with-client-auth \
         --grpc-server-cacert {own}/ca.pem --grpc-server-cert {own}/cert.pem --grpc-server-key {own}/key.pem"
    )));
    let controller =
        |flags: &str| run(&mut inside(&format!("{} controller one.toml --once {flags}", SIDESTEP)));
    eventually("the switch is filled", || controller("--tls certs/controller").status == Some(0));
    assert!(controller("--tls certs/controller").stderr.contains("written=0 "));
    assert_eq!(controller("").status, Some(1));

    // gRPC's server hangs up at the third ping that comes too soon.
    let daemon =
        format!("{SIDESTEP} controller one.toml --tls certs/controller --listen unix:status");
    let _daemon = Background::start(&mut inside(&daemon));
    std::thread::sleep(std::time::Duration::from_secs(26));
    let status =
        run(command("show plan --controller unix:status --format json").current_dir(folder)).json();
    assert!(
        status["plan"]["number"] == 1 && !status.to_string().contains("router_lost"),
        "{status}"
    );
}

#[test]
fn a_visitor_with_a_higher_id_has_one_switch_only_until_it_leaves() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping"]) else { return };
    let lab = Lab::up("ring:3", "--backend bmv2 --no-igp");
    let topology = read::load(lab.file("topology.toml").to_str().unwrap(), &Default::default());
    let switch = topology.unwrap().topology.routers.swap_remove(2).switch.unwrap();
    let runtime = sidestep_api::runtime().unwrap();
    let visitor = runtime.block_on(async {
        let address: Address = switch.address.unwrap().parse().unwrap();
        let channel = address.connect(Server::Switch, None).await.unwrap();
        sidestep_p4::Switch::connect(channel, switch.device_id, u64::MAX).await.unwrap()
    });
    eventually("the controller misses it", || lab.controller()["unreached"][0]["router"] == "R3");
    assert_eq!(lab.next_plan(|| drop(lab.lab("reload", "")))["unreached"][0], "R3");
    assert!(lab.reaches("h1", &["h2", "h3"]));

    drop((visitor, runtime));
    eventually("it has the switch again", || lab.controller()["plan"]["unreached"] == json!([]));
}

#[test]
fn without_bmv2_the_error_says_what_to_install() {
    let Some(_turn) = needs(&[]) else { return };
    run(command("lab up ring:3 --name never --backend bmv2").env("PATH", ""))
        .fails(1, "Install BMv2");
    assert!(!sidestep("lab list").ok().contains("never"));
}
