//! `trace`, `repairs` and `report`, given what a router prints.

use std::process::Command;

use serde_json::{Value, json};

/// All that is printed.
fn run(text: &str, command: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("lsdb.txt"), text).unwrap();
    let mut sidestep = Command::new(env!("CARGO_BIN_EXE_sidestep"));
    let output = sidestep.current_dir(&folder).args(command.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let page = std::fs::read(folder.path().join("page.html")).unwrap_or_default();
    let notes = if command.contains("json") { Vec::new() } else { output.stderr };
    String::from_utf8([output.stdout, notes, page].concat()).unwrap()
}

/// A level as IOS XR prints it. Routers are numbers, and those of `attached` are in both levels.
fn level(number: u8, links: &[(u8, u8, u32)], attached: &[u8], without_sr: &[u8]) -> String {
    let mut text = format!("IS-IS x (Level-{number}) Link State Database\n");
    for router in (1..=9).filter(|&it| links.iter().any(|&(a, b, _)| a == it || b == it)) {
        let bit = u8::from(number == 1 && attached.contains(&router));
        text += &format!("r{router}.00-00 0x00000001 0x0001 900 {bit}/0/0\nHostname: r{router}\n");
        for &(a, b, metric) in links.iter().filter(|&&(a, b, _)| a == router || b == router) {
            let other = a + b - router;
            text += &format!("Metric: {metric} IS-Extended r{other}.00\n");
            text += &format!("ADJ-SID: F:0 B:0 V:1 L:1 weight:0 Adjacency-sid:2400{other}\n");
        }
        text += &format!("Metric: 0 IP-Extended 192.0.2.{router}/32\n");
        if !without_sr.contains(&router) {
            text += &format!("Prefix-SID Index: {router}, Algorithm:0, R:0 N:1 P:0 E:0 V:0 L:0\n");
            text += "Segment Routing: I:1 V:0, SRGB Base: 16000 Range: 8000\n";
        }
    }
    text
}

/// r2 and r3 are in both levels, and level 2 has a shorter path between them. r5 hangs from r4.
fn two_levels() -> String {
    level(1, &[(1, 2, 10), (1, 3, 20), (2, 3, 100)], &[2, 3], &[])
        + &level(2, &[(2, 4, 1), (3, 4, 1), (2, 3, 100), (4, 5, 1)], &[], &[])
}

/// Each path's routers, and how it ends.
fn paths(text: &str, flags: &str) -> Vec<String> {
    let traced = run(text, &format!("trace lsdb.txt --format json {flags}"));
    let traced: Value = serde_json::from_str(&traced).unwrap();
    let words = |path: &Value| {
        let hops = path["hops"].as_array().unwrap().iter().map(|hop| &hop["router"]);
        Vec::from_iter(hops.chain([&path["outcome"]]).map(|it| it.as_str().unwrap())).join(" ")
    };
    traced["paths"].as_array().unwrap().iter().map(words).collect()
}

#[test]
fn a_trace_crosses_levels_by_the_protocols_preferences() {
    let text = two_levels();
    assert_eq!(paths(&text, "--from r1 --to r5"), ["r1 r2 r4 r5 delivered"]);
    assert_eq!(paths(&text, "--from r1 --to r5 --link r1 r2"), ["r1 r3 r4 r5 delivered"]);
    assert_eq!(paths(&text, "--from r1 --to r5 --link r4 r5"), ["r1 r2 r4 dropped"]);
    assert_eq!(paths(&text, "--from r1 --to 10.9.9.9"), ["r1 r2 dropped"]);
    // Level 1 wins at any metric.
    assert_eq!(paths(&text, "--from r2 --to r3"), ["r2 r1 r3 delivered"]);
    assert_eq!(paths(&text, "--from r2 --to r3 --area 2"), ["r2 r4 r3 delivered"]);
}

#[test]
fn a_trace_crosses_ospfs_areas() {
    let text = include_str!("../../planner/tests/samples/ospfd.txt");
    // Two links of equal cost lead to the ABR.
    let path = "192.0.2.2 192.0.2.1 192.0.2.4 delivered";
    assert_eq!(paths(text, "--from 192.0.2.2 --to 192.0.2.4"), [path, path]);
}

#[test]
fn a_report_lists_the_gaps_of_all_levels() {
    let report: Value =
        serde_json::from_str(&run(&two_levels(), "report lsdb.txt --format json")).unwrap();
    let gaps = report["unprotected"].as_array().unwrap().iter();
    let gaps: Vec<_> = gaps.map(|gap| (&gap["part"], &gap["next_hops"])).collect();
    assert_eq!(gaps, [(&json!("link r4-r5"), &json!(4))]);
}

#[test]
fn a_made_up_sid_is_never_shown_as_the_networks_own() {
    let ring = level(2, &[(1, 2, 10), (2, 3, 20), (3, 4, 30), (4, 1, 40)], &[], &[3]);
    let repairs = run(&ring, "repairs lsdb.txt");
    assert!(repairs.contains("r3 (no SID)") && !repairs.contains("16003"), "{repairs}");
    let repairs: Value =
        serde_json::from_str(&run(&ring, "repairs lsdb.txt --format json")).unwrap();
    let is_assumed = |router: usize| repairs["routers"][router]["sid_is_assumed"] == true;
    assert_eq!([0, 1, 2, 3].map(is_assumed), [false, false, true, false]);

    let report = run(&ring, "report lsdb.txt");
    assert!(report.contains("may have less cover: no SR and no node SID on \"r3\""), "{report}");
    assert!(!report.contains("Every link in use has a repair"), "{report}");
    assert!(run(&ring, "report lsdb.txt -o page.html").contains(r#""assumesSr":true"#));
}
