//! An agent mends whatever befalls its files, or its things in the kernel.

use nix::sys::signal::Signal;

use super::traffic::{Family, expect_datagram};
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, PLAIN_LAN, ROUTER_A, Triangle, needs_tools};
use crate::support::disk::SmallDisk;
use crate::support::eventually;
use crate::support::guest::probe_flags;

fn started(lan: &str) -> Triangle {
    let mut triangle = Triangle::with_lan(lan);
    triangle.start_routers("");
    triangle
}

fn expect_talk(triangle: &Triangle) {
    for family in Family::BOTH {
        let [host, router, far] =
            [HOST_A, ROUTER_A, HOST_B].map(|it| it.udp_socket(triangle, family));
        for (from, to) in [(&host, &far), (&far, &host), (&router, &far)] {
            expect_datagram(from, to, b"a datagram");
        }
    }
}

fn restart(triangle: &mut Triangle) {
    let starts = triangle.log("a").matches("listening").count();
    triangle.start("a", "agent --state-dir a");
    eventually("the agent listens", || triangle.log("a").matches("listening").count() > starts);
}

fn send_plan(triangle: &Triangle) {
    let controller = format!("sidestep controller net.toml --once {}", probe_flags());
    eventually("every agent takes the plan", || triangle.shell(&controller).status == Some(0));
    triangle.wait_for("a", "to-b", "up");
}

fn program(triangle: &Triangle) -> String {
    triangle.run("ip_on a link show to-b | grep -o 'prog/xdp id [0-9]*'")
}

#[test]
fn with_damaged_or_missing_files_the_old_rules_forward_until_the_controller_is_back() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = started(NATIVE_LAN);
    for (damage, name) in [
        (": > a/state.json", "state.json"),
        ("for slot in a/slot?.json; do head -c 99 $slot > cut; mv cut $slot; done", "slot"),
        ("echo '[1, 2' > a/interfaces.json; rm a/state.json a/slot?.json", "interfaces.json"),
    ] {
        let before = program(&triangle);
        triangle.kill("a");
        triangle.run(damage);
        restart(&mut triangle);
        assert!(triangle.run("ls a/*.damaged").contains(name), "{damage}");
        assert!(triangle.log("a").contains(&format!("cannot use a/{name}")), "{damage}");
        assert_eq!(program(&triangle), before, "{damage}");
        expect_talk(&triangle);
        send_plan(&triangle);
        assert_ne!(program(&triangle), before, "{damage}");
        expect_talk(&triangle);
    }
}

#[test]
fn a_file_of_a_newer_format_is_refused_and_left_as_it_is() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = Triangle::with_lan(PLAIN_LAN);
    triangle.run(r#"mkdir a; echo '{"format": 99}' > a/slot1.json; echo damaged > a/state.json"#);
    triangle.shell("on a sidestep agent --state-dir a").fails(1, "a/slot1.json: it has format 99");
    assert_eq!(triangle.run("cat a/slot1.json a/state.json"), "{\"format\": 99}\ndamaged\n");
}

#[test]
fn a_full_disk_stops_no_plan_and_files_that_fell_behind_mislead_no_agent() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    let disk = SmallDisk::mount(triangle.path("a"));
    triangle.start_routers("");
    disk.fill();
    triangle.run("sed -i 's/^a_interface = \"to-b\"/metric = 9\\n&/' net.toml");
    send_plan(&triangle);
    let rules = |triangle: &Triangle| triangle.show("a", "rules")["rules"].clone();
    let planned = rules(&triangle);
    assert!(triangle.log("a").contains("in use, but not saved"), "{}", triangle.log("a"));

    restart(&mut triangle);
    assert!(rules(&triangle).is_null(), "it took the saved rules for those in the maps");
    expect_talk(&triangle);
    send_plan(&triangle);

    disk.free();
    eventually("the rules are saved", || {
        triangle.log("a").contains("no longer so: the rules are in use")
    });
    restart(&mut triangle);
    assert_eq!(rules(&triangle), planned);
    expect_talk(&triangle);
}

#[test]
fn detach_needs_no_file() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = started(NATIVE_LAN);
    triangle.kill("a");
    triangle.run("on a sidestep agent --state-dir elsewhere --detach");
    let left =
        triangle.run("for it in link rule '-6 rule' 'route show table all'; do ip_on a $it; done");
    assert!(
        !["xdp", ": sidestep", "lookup 7470", "table 7470"].iter().any(|it| left.contains(it)),
        "{left}"
    );
}

#[test]
fn a_second_agent_is_refused_whatever_its_folder() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = started(PLAIN_LAN);
    for signal in [Signal::SIGSTOP, Signal::SIGCONT] {
        triangle.signal("a", signal);
        for flags in ["", "--detach", "--frr nowhere"] {
            let second = triangle.shell(&format!("on a sidestep agent --state-dir other {flags}"));
            second.fails(1, "another agent runs in this network namespace");
        }
    }
    expect_talk(&triangle);
}

#[test]
fn what_somebody_removes_comes_back() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = started(PLAIN_LAN);
    let ours = || {
        triangle.run(
            "for family in -4 -6; do ip_on a $family rule | sort; ip_on a $family route show table 7470 || :; done
            ip_on a link show to-b | grep -c prog/xdp || :",
        )
    };
    expect_talk(&triangle);
    let whole = ours();
    for removal in [
        "route flush table 7470",
        "-6 route flush table 7470",
        "rule delete priority 32701",
        "-6 rule delete priority 32700",
        "link set to-b xdp off",
        "link set sidestep0 down",
        "link set sidestep1 xdp off",
        "link delete sidestep0",
    ] {
        triangle.run(&format!("ip_on a {removal}"));
        eventually(&format!("`ip {removal}` is undone"), || ours() == whole);
        expect_talk(&triangle);
    }
}

#[test]
fn a_port_follows_its_interface_to_a_new_name() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = started(PLAIN_LAN);
    triangle.run(
        "on a sysctl -qw net.ipv6.conf.all.keep_addr_on_down=1
        for name in lan to-b; do
            ip_on a link set $name down; ip_on a link set $name name new-$name up
        done",
    );
    for _ in 0..2 {
        triangle.wait_for("a", "to-b", "up");
        expect_talk(&triangle);
        restart(&mut triangle);
    }
}

#[test]
fn a_port_that_loses_one_cpus_frames_falls_back_and_says_why() {
    let Some(_turn) = needs_tools() else { return };
    if sidestep_linux::cpu_count() < 2 {
        return crate::support::skip(&["cpus"], "two CPUs");
    }
    let triangle = started(NATIVE_LAN);
    expect_talk(&triangle);
    let note = || triangle.port("a", "lan")["note"].as_str().unwrap().to_owned();
    assert_eq!(note(), "");
    // A veth's peer takes a frame in on the CPU that sent it, so this is such a driver's fault.
    triangle.run(
        "on ha nft 'add table arp fault { chain in { type filter hook input priority 0; meta cpu 1 drop; }; }'
        ip_on ha link set eth0 down; sleep 1.1; ip_on ha link set eth0 up
        ip_on a neighbour replace 10.10.0.2 dev lan lladdr $(on ha cat /sys/class/net/eth0/address)",
    );
    eventually("the port falls back", || note().contains("loses what XDP sends from CPU 1,"));
    triangle.run("on ha nft delete table arp fault");
    eventually("it returns once that is mended", || note().is_empty());
}
