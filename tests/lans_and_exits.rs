//! LANs and several exits, in labs with no controller.

use crate::support::{Lab, eventually, list, needs, needs_alone, sidestep};

const SITE: &str = include_str!("../examples/site.toml");
/// The desk reaches the server by east, which is nearer.
const TWO_EXITS: &str = r#"
router = [{ name = "access" }, { name = "east" }, { name = "west" }]
link = [{ a = "access", b = "east" }, { a = "access", b = "west", metric = 5 }]
host = [{ name = "desk", router = "access" }, { name = "server", router = ["east", "west"] }]
"#;

fn arrives(lab: &Lab, family: &str) -> bool {
    let send =
        format!("--from desk --to server --rate 200 --duration 100ms --format json {family}");
    let flow = &sidestep(&format!("lab send {} {send}", lab.name)).json()["flows"][0];
    flow["lost"] == 0
}

fn survives(lab: &Lab, part: &str, how: &str, ports_down: usize) {
    lab.lab("fail", &format!("{part} {how}"));
    lab.wait_for_ports_down(ports_down);
    eventually(&format!("traffic arrives with {part} {how}"), || {
        arrives(lab, "") && arrives(lab, "--ipv6")
    });
    lab.lab("restore", part);
    lab.wait_for_ports_down(0);
}

fn crosses_each_failure_of_a_lan(backend: &str) {
    let lab = Lab::headless(SITE, &format!("--no-igp --backend {backend}"));
    assert!(lab.reaches("desk", &["server"]));
    for how in ["", "--silent"] {
        survives(&lab, "--lan core", how, 6);
        survives(&lab, "--link access east", how, 2);
    }
}

fn turns_to_the_other_exit(backend: &str) {
    let lab = Lab::headless(TWO_EXITS, &format!("--no-igp --backend {backend}"));
    eventually("the exits have heard from the server", || {
        lab.ports()
            .iter()
            .filter(|(_, port)| port["peer"] == "" && port["round_trip_us"] != 0)
            .count()
            == 2
    });
    for how in ["", "--silent"] {
        survives(&lab, "--link east server", how, 1);
        survives(&lab, "--router east", how, 3);
    }
}

#[test]
fn each_neighbour_on_a_lan_has_its_own_liveness() {
    let Some(_turn) = needs(&["ping"]) else { return };
    crosses_each_failure_of_a_lan("xdp");
}

#[test]
fn an_exit_or_its_port_is_replaced_by_the_other() {
    let Some(_turn) = needs(&[]) else { return };
    turns_to_the_other_exit("xdp");
}

#[test]
fn bmv2_runs_the_same_rules() {
    let Some(_turn) = needs_alone(&["simple_switch_grpc", "ping"]) else { return };
    crosses_each_failure_of_a_lan("bmv2");
    turns_to_the_other_exit("bmv2");
}

#[test]
fn two_exits_that_have_both_lost_their_ports_make_no_loop_though_the_igp_would() {
    let Some(_turn) = needs(&["bird"]) else { return };
    let lab = Lab::headless(TWO_EXITS, "--wait-for-igp --no-failure-messages");
    lab.shell("east", "ip link set eth2 down").ok();
    lab.shell("west", "ip link set eth2 down").ok();
    lab.wait_for_ports_down(2);
    // As while an IGP converges, each takes the other for the way.
    for (exit, other) in [("east", "10.252.0.0"), ("west", "10.252.0.2")] {
        lab.shell(exit, &format!("ip route replace 10.0.2.2/32 via {other}")).ok();
    }
    let send = format!(
        "lab send {} --from desk --to server --rate 200 --duration 100ms --format json",
        lab.name
    );
    let sent = sidestep(&send).json()["flows"][0]["sent"].as_u64().unwrap();
    assert_eq!(["no_path", "delivered", "ttl_expired"].map(|name| lab.total(name)), [sent, 0, 0]);
}

#[test]
fn the_controller_plans_around_one_lost_neighbour_of_a_lan() {
    let Some(_turn) = needs(&["ping", "bird"]) else { return };
    let lab = Lab::up(SITE, "--wait-for-igp");
    lab.lab("fail", "--link access east");
    eventually("just that link is down", || {
        list(&lab.controller()["plan"]["links_down"]).len() == 1
    });
    assert!(lab.reaches("desk", &["server"]));
    assert_eq!(lab.port("access", "west")["name"], "eth2/west");
}

#[test]
fn a_report_says_what_a_database_leaves_unprotected_and_why() {
    let listed = sidestep("report planner/tests/samples/frr-isis.txt --format json").json();
    let rows: Vec<_> = list(&listed["unprotected"])
        .iter()
        .map(|row| format!("{} {}", row["part"], row["why"]))
        .collect();
    assert!(rows.contains(&r#""link alta-vardo" "it is the only way""#.into()), "{rows:?}");
    assert!(
        rows.iter().any(|row| row.contains("tromso-alta") && row.contains("no transit")),
        "{rows:?}"
    );
}
