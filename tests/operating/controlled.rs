//! Under a controller.

use std::process::Command;

use serde_json::{Value, json};

use super::NETWORK;
use crate::support::{Background, Lab, ROOT, command, eventually, list, needs, run, sidestep};

#[test]
fn coverage_follows_failures_and_sets_the_exit_status() {
    let Some(_turn) = needs(&[]) else { return };
    let lab = Lab::headless(NETWORK, "--no-igp");
    let coverage = lab.at_a("show coverage --require 80").json();
    let of_f = ["10.0.6.0/24", "fd00:5:6::/64"]
        .map(|prefix| json!({"prefix": prefix, "reason": "not_planned"}));
    assert!(of_f.iter().all(|it| list(&coverage["unprotected"]).contains(it)), "{coverage}");
    let routes = coverage["routes"].as_u64().unwrap();
    assert_eq!(
        [&coverage["protected"], &json!(list(&coverage["unprotected"]).len())],
        [routes / 5 * 4, routes / 5]
    );
    let to_f = json!({"name": lab.interface_to("F"), "routes": routes / 5, "protected": 0});
    assert!(list(&coverage["ports"]).contains(&to_f), "{coverage}");
    lab.at_a("show coverage --require 80.1%").fails(1, "80.1% is required");
    lab.at_a("show coverage --require 101").fails(2, "from 0 to 100");
    lab.at_a("show ports --require 5").fails(2, "is for `show coverage`");
    lab.at_a("show route nowhere").fails(2, "no host has that name");
    assert_eq!(lab.at_a("show route 203.0.113.1").status, Some(1));
    assert_eq!(lab.at_a("show route h1").json()["unprotected"], "attached");

    lab.lab("fail", "--link A B");
    eventually("one way is left", || lab.at_a("show coverage").json()["protected"] == 0);
    assert_eq!(lab.at_a("show coverage").json()["reasons"][0]["reason"], "backup_down");

    lab.lab("stop", "--agent E");
    let page = lab.scratch.path().join("now.html");
    let report = |rest: &str| sidestep(&format!("report --lab {} {rest}", lab.name));
    report(&format!("-o {}", page.display())).fails(1, "E: cannot reach");
    let page = std::fs::read_to_string(page).unwrap();
    let counts = ["<path class=\"cross\"", "<td>no carrier</td><td>", "class=\"router down\""]
        .map(|it| page.matches(it).count());
    assert_eq!(counts, [1, 2, 1], "{page}");
    let network: Value = serde_json::from_str(&report("--format json").stdout).unwrap();
    let links = list(&network["links"]);
    assert!(
        links.len() == 7 && links.contains(&json!({"a": "A", "b": "B", "state": "down"})),
        "{links:?}"
    );
    report("-o now.svg").fails(2, "name a topology FILE");
}

#[test]
fn a_drill_leaves_unprotected_routes_alone_and_ends_though_the_agent_is_killed() {
    let Some(_turn) = needs(&["ping", "bird"]) else { return };
    let lab = Lab::up(NETWORK, "--wait-for-igp");
    let report = &lab.drill_under_traffic("h6", &["F"])[0];
    assert!(
        report["routes"] == 0 && report["packets"] == 0 && report["unprotected"] != 0,
        "{report}"
    );
    lab.at_a("drill eth99").fails(2, "no port toward a router");
    lab.at_a("drill B --duration 2m").fails(2, "60s");

    let drill = Background::start(&mut command(&format!(
        "drill B --duration 60s --lab {} --router A",
        lab.name
    )));
    eventually("traffic has moved", || lab.routers_on_the_way_back("h2", "h1") == Some(3));
    lab.at_a("drill C").fails(1, "avoided already: drill");
    lab.lab("stop", "--agent A");
    drill.wait().fails(1, "it has gone");
    eventually("traffic is back", || lab.routers_on_the_way_back("h2", "h1") == Some(2));
}

#[test]
fn the_alert_rules_pass_promtool() {
    let Some(_turn) = needs(&["promtool"]) else { return };
    for words in
        [["check", "rules", "sidestep-alerts.yml"], ["test", "rules", "sidestep-alerts.test.yml"]]
    {
        run(Command::new("promtool").args(words).current_dir(format!("{ROOT}/packaging"))).ok();
    }
}
