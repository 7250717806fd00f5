//! The deployment page's network, with no lab: daemons on separate machines, over TLS.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Background, PATIENCE, ROOT, Ran, STEADY_PING, Site, eventually, list, needs};

pub(crate) const ROUTERS: [&str; 3] = ["a", "b", "c"];

const PRIMARY_LINK: &str =
    "veth a to-b b to-a; up a to-b 1564 10.1.0.0/31; up b to-a 1564 10.1.0.1/31";
const OTHER_LINKS: &str = "
    veth a to-c c to-a; up a to-c 1564 10.1.0.2/31; up c to-a 1564 10.1.0.3/31
    veth b to-c c to-b; up b to-c 1564; up c to-b 1564
    veth a lan ha eth0; up a lan 1500 10.10.0.1/24; up ha eth0 1500 10.10.0.2/24
    veth b lan hb eth0; up b lan 1500 10.20.0.1/24; up hb eth0 1500 10.20.0.2/24
    gateways ha 10.10.0.1; gateways hb 10.20.0.1";
const MANAGEMENT: &str = "
    ip_on ops link add ops type bridge; up ops ops 1500 10.99.0.9/24
    last=0
    for router in a b c; do
        last=$((last + 1))
        veth $router mgmt ops to-$router; up $router mgmt 1500 10.99.0.$last/24
        ip_on ops link set to-$router master ops up
    done
    sidestep certs net.toml -o certs";

/// `examples/triangle.toml`, a management network, and a host behind `a` and `b`.
pub(crate) fn triangle() -> Site {
    let site = Site::new(include_str!("../examples/triangle.toml"));
    for script in ["routers a b c; hosts ha hb ops", PRIMARY_LINK, OTHER_LINKS, MANAGEMENT] {
        site.run(script);
    }
    site
}

pub(crate) fn agent_arguments(router: &str) -> String {
    let host = format!("10.99.0.{}", ROUTERS.iter().position(|name| *name == router).unwrap() + 1);
    format!(
        "agent --state-dir {router} --listen {host}:7470 --tls certs/hosts/{host} --metrics 9470"
    )
}

pub(crate) fn start_agent(site: &mut Site, router: &'static str, flags: &str) {
    site.start(router, &format!("{} {flags}", agent_arguments(router)));
}

pub(crate) fn start_pings(site: &Site) -> Background {
    Background::start(
        &mut site.command(&format!("exec ip netns exec ${{P}}ha {STEADY_PING} 10.20.0.2")),
    )
}

/// What the controller on this socket says, or null if it does not answer.
pub(crate) fn show_plan(site: &Site, socket: &str) -> Value {
    let shown = site.shell(&format!("sidestep show plan --controller unix:{socket} --format json"));
    serde_json::from_str(&shown.stdout).unwrap_or_default()
}

pub(crate) fn start_all(site: &mut Site, routers: &[&'static str]) {
    routers.iter().for_each(|router| start_agent(site, router, ""));
    site.start("ops", "controller net.toml --tls certs/controller --listen unix:ops.sock");
}

fn show_ports(site: &Site, router: &str, certificates: &str) -> Ran {
    let access = format!("--topology net.toml --router {router} --tls {certificates}");
    site.shell(&format!("on ops sidestep show ports {access}"))
}

#[track_caller]
pub(crate) fn wait_for_agent(site: &Site, router: &str) {
    eventually("the agent answers", || {
        show_ports(site, router, "certs/controller").status == Some(0)
    });
}

#[track_caller]
pub(crate) fn expect_hosts_to_talk(site: &Site) {
    eventually("the hosts talk", || site.shell("on ha ping -c1 -W1 10.20.0.2").status == Some(0));
}

#[test]
fn daemons_on_separate_machines_forward_repair_and_survive_a_kill() {
    let Some(_turn) = needs(&["ip", "ping", "sysctl"]) else { return };
    let mut site = triangle();
    start_all(&mut site, &ROUTERS);
    site.wait_for("c", "to-b", "up");
    site.wait_for("a", "to-c", "up");
    site.wait_for("a", "to-b", "up");
    expect_hosts_to_talk(&site);

    let mut ping = start_pings(&site);
    start_agent(&mut site, "a", "");
    site.wait_for("a", "to-b", "up");
    assert!(ping.is_running());
    assert_eq!(ping.unanswered_pings(), [0; 0]);

    let metrics = site.scrape("a");
    assert!(
        metrics.contains(r#"sidestep_port_up{router="a",interface="to-b",peer="b"} 1"#),
        "{metrics}"
    );
    let listening = site.shell("on a ss -Hltn | awk '{print $4}' | sort").ok();
    assert_eq!(listening, "10.99.0.1:7470\n127.0.0.1:9470\n");

    site.kill("ops");
    site.shell("ip_on b link set to-a down").ok();
    expect_hosts_to_talk(&site);
    assert!(site.port("a", "to-b")["repaired"].as_u64() > Some(0));

    ROUTERS.iter().for_each(|router| site.kill(router));
    site.shell("on a sidestep agent --state-dir a --detach").ok();
    assert!(!site.shell("ip_on a link").ok().contains("xdp"));
}

#[test]
fn only_the_controllers_certificate_opens_an_agent() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    start_agent(&mut site, "a", "");
    wait_for_agent(&site, "a");
    // This one trusts the agent, and is signed by another authority.
    site.shell("sidestep certs net.toml -o other && cp certs/ca.pem other/controller").ok();
    for certificates in ["other/controller", "certs/hosts/10.99.0.2"] {
        assert_eq!(show_ports(&site, "a", certificates).status, Some(1), "{certificates}");
    }
    assert_eq!(
        site.shell("stat -c %a a/state.json a/agent.sock certs/ca-key.pem").ok(),
        "600\n600\n600\n"
    );
}

#[test]
fn ports_follow_interfaces_and_neighbours_as_they_change() {
    let Some(_turn) = needs(&["ip", "ping", "sysctl"]) else { return };
    let mut site = triangle();
    site.shell("ip_on a link delete to-b").ok();
    // `c` is a plain Linux router here, which loops probes as any router would.
    start_all(&mut site, &["a", "b"]);
    site.wait_for("a", "to-b", "no such interface");
    site.wait_for("a", "to-c", "up");
    for _ in 0..2 {
        site.run(PRIMARY_LINK);
        site.wait_for("a", "to-b", "up");
        expect_hosts_to_talk(&site);
        site.shell("ip_on a link delete to-b").ok();
        site.wait_for("a", "to-b", "no such interface");
    }

    site.shell("ip_on c link set to-a address 02:00:00:00:00:99").ok();
    eventually("the new address is in use", || {
        site.port("a", "to-c")["peer_mac"] == "02:00:00:00:00:99"
    });
    site.wait_for("a", "to-c", "up");

    // A bridge has no native XDP.
    site.run(
        "veth a inner b to-a; up a inner 1564; up b to-a 1564 10.1.0.1/31
        ip_on a link add to-b type bridge; ip_on a link set inner master to-b
        up a to-b 1564 10.1.0.0/31",
    );
    site.wait_for("a", "to-b", "up");
    expect_hosts_to_talk(&site);
    assert_eq!(site.port("a", "to-b")["mode"], "generic");
    assert!(site.log("a").contains("no native XDP"));
}

#[test]
fn another_program_or_too_large_an_mtu_is_refused_with_the_cause() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    site.shell("ip_on a link set to-c mtu 16001").ok();
    start_all(&mut site, &ROUTERS);
    site.wait_for("a", "to-c", "its MTU of 16001 is above 16000");
    site.wait_for("a", "to-b", "up");

    // The lab's wire is a program that no agent has loaded.
    site.kill("a");
    site.inside("a", || {
        let netlink = sidestep_linux::Netlink::open().unwrap();
        let link = netlink.interface_named("to-b").unwrap().unwrap();
        let wire = sidestep_lab::wire::load(&mut Default::default()).unwrap();
        sidestep_lab::wire::attach(&netlink, &wire, "pass", link.index).unwrap();
    });
    let before = site.shell("ip_on a link show to-b | grep prog/xdp").ok();
    start_agent(&mut site, "a", "");
    site.wait_for("a", "to-b", "it runs another XDP program");
    assert_eq!(site.shell("ip_on a link show to-b | grep prog/xdp").ok(), before);
    start_agent(&mut site, "a", "--replace-xdp");
    site.wait_for("a", "to-b", "up");
}

#[test]
fn a_first_plan_that_one_router_cannot_hold_steers_nothing() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    for (router, flags) in [("a", ""), ("b", "--max-prefixes 1"), ("c", "")] {
        start_agent(&mut site, router, flags);
    }
    let once = "on ops sidestep controller net.toml --tls certs/controller --once";
    ROUTERS.iter().for_each(|router| wait_for_agent(&site, router));
    site.shell(once).fails(1, "refused whole");
    let prefixes = |site: &Site| list(&site.show("a", "rules")["rules"]["prefixes"]).len();
    assert_eq!(prefixes(&site), 0);
    start_agent(&mut site, "b", "");
    wait_for_agent(&site, "b");
    site.shell(once).ok();
    assert!(prefixes(&site) >= 2);
}

#[test]
fn a_reload_may_move_every_agent_and_the_hook_hears_of_links() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    let hook = r#"printf '#!/bin/sh\necho "$@" >> heard\n' > hook; chmod +x hook; touch heard"#;
    site.run(&format!("{hook}; ip_on a address flush dev mgmt"));
    start_agent(&mut site, "a", "--port-hook ./hook");
    ["b", "c"].into_iter().for_each(|router| start_agent(&mut site, router, ""));
    eventually("the agent listens", || site.shell("on a ss -Hltn").ok().contains(":7470"));
    site.shell("ip_on a address add 10.99.0.1/24 dev mgmt").ok();
    site.start("ops", "controller net.toml --tls certs/controller");
    site.wait_for("a", "to-c", "up");
    site.wait_for("a", "to-b", "up");

    let to_sockets = r#"s/10.99.0.1:7470/unix:a#/; s/10.99.0.2:7470/unix:b#/; s/10.99.0.3:7470/unix:c#/; s,#",/agent.sock",; s/10.20.0.0/10.30.0.0/"#;
    site.shell(&format!("sed -i '{to_sockets}' net.toml")).ok();
    site.signal("ops", Signal::SIGHUP);
    eventually("the new file is in force", || {
        site.shell("sidestep show rules --agent unix:a/agent.sock").ok().contains("10.30.0.0/24")
    });

    site.shell("ip_on b link set to-a down").ok();
    let heard = || site.shell("cat heard").ok();
    eventually("the hook hears of the cut", || heard().ends_with("to-b down\n"));
    assert!(heard().contains("to-c up") && !heard().contains("lan"), "{}", heard());
}

#[test]
fn state_saved_by_the_first_release_is_taken_up() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    site.shell(&format!("cp -r '{ROOT}/tests/saved/agent-format-1' a")).ok();
    start_agent(&mut site, "a", "");
    site.wait_for("a", "to-b", "up");
}

#[test]
fn saved_state_of_format_2_is_taken_up_with_its_hitless_policy() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    site.shell(&format!("cp -r '{ROOT}/tests/saved/agent-format-2' a")).ok();
    start_agent(&mut site, "a", "");
    site.wait_for("a", "to-b", "up");
    assert_eq!(list(&site.show("a", "rules")["rules"]["hitless"]).len(), 1);
}

#[test]
fn the_controller_serves_its_status_under_tls_and_as_metrics() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    ["a", "b"].into_iter().for_each(|router| start_agent(&mut site, router, ""));
    let serve = "--listen 10.99.0.9:7471 --listen unix:ops.sock --metrics 9470";
    site.start("ops", &format!("controller net.toml --tls certs/controller {serve}"));
    eventually("a plan is in place", || {
        show_plan(&site, "ops.sock")["plan"]["unreached"][0] == "c"
    });

    let show = "on a sidestep show plan --controller 10.99.0.9:7471 --tls";
    let shown = site.run(&format!("{show} certs/controller"));
    assert!(
        shown.contains("Not reached") && shown.contains("c: cannot reach 10.99.0.3:7470"),
        "{shown}"
    );
    assert_eq!(site.shell(&format!("{show} certs/hosts/10.99.0.1")).status, Some(1));
    let metrics = site.scrape("ops");
    assert!(metrics.contains("\nsidestep_controller_unreached 1\n"), "{metrics}");
}

#[test]
fn both_daemons_tell_systemd_that_they_are_ready_and_feed_its_watchdog() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    let controller = "controller net.toml --tls certs/controller --listen unix:ops.sock";
    for (machine, arguments, show) in [
        ("a", &*agent_arguments("a"), "ports --agent unix:a/agent.sock"),
        ("ops", controller, "plan --controller unix:ops.sock"),
    ] {
        let path = site.path(&format!("{machine}.notify"));
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let as_a_service = format!(
            "env NOTIFY_SOCKET={} WATCHDOG_USEC=200000 WATCHDOG_PID=$$ sidestep",
            path.display()
        );
        site.start_program(machine, &as_a_service, arguments);
        let next = || {
            let mut buffer = [0; 64];
            let length = systemd.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..length]).into_owned()
        };
        assert_eq!(next(), "READY=1\n");
        site.run(&format!("sidestep show {show}"));
        assert_eq!([next(), next()], ["WATCHDOG=1\n"; 2]);
    }
}
