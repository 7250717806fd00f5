//! `trace`, `repairs` and `report`, given what a router prints.

#[path = "support/levels.rs"]
mod levels;

use std::process::Command;

use serde_json::{Value, json};

use self::levels::{level, two_levels};

/// All that is printed.
fn run(text: &str, command: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("lsdb.txt"), text).unwrap();
    let mut sidestep = Command::new(env!("CARGO_BIN_EXE_sidestep"));
    let output = sidestep.current_dir(&folder).args(command.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let written = command.split(' ').find(|word| word.starts_with("page."));
    let page = written.map_or(Vec::new(), |name| std::fs::read(folder.path().join(name)).unwrap());
    let notes = if command.contains("json") { Vec::new() } else { output.stderr };
    String::from_utf8([output.stdout, notes, page].concat()).unwrap()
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
fn a_drawing_has_all_levels_and_the_repair_across_them() {
    let drawing = run(&two_levels(), "report lsdb.txt -o page.dot --from r1 --to r5 --link r1 r2");
    assert!(
        ["r1 to r5 with r1-r2 down", r#""r3""#].iter().all(|it| drawing.contains(it)),
        "{drawing}"
    );
}

#[test]
fn a_failed_exit_asks_for_the_backbone_alone() {
    let traced = run(&two_levels(), "trace lsdb.txt --from r2 --to r5 --exit r4");
    assert!(traced.contains("All flows arrive") && !traced.contains("together"), "{traced}");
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
