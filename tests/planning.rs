//! The verbs that need no root.

use std::process::Stdio;

use serde_json::json;

use crate::support::{SIX, command, list, sidestep};

fn saved(folder: &tempfile::TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    std::fs::write(&path, text).unwrap();
    path.display().to_string()
}

#[test]
fn a_bad_topology_is_refused_at_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let good = "[[router]]\nname = 'A'\nsid = 100\n[[router]]\nname = 'B'\nsid = 200\n[[link]]\na = 'A'\nb = 'B'\nmetric = 5\n";
    sidestep(&format!("plan {}", saved(&folder, "good.toml", good))).ok();
    for (from, to, line) in [
        ("b = 'B'", "b = 'C'", 9),
        ("name = 'B'", "name = 'A'", 5),
        ("200", "100", 6),
        ("200", "15", 6),
        ("200", "1048576", 6),
        ("= 5", "= 0", 10),
        ("metric", "metrik", 10),
    ] {
        let file = saved(&folder, "bad.toml", &good.replace(from, to));
        sidestep(&format!("plan {file}")).fails(2, &format!("bad.toml:{line}:"));
    }
}

#[test]
fn unknown_names_are_bad_usage() {
    sidestep("trace ring:5 --from R1 --to r3").fails(2, "did you mean \"R3\"");
    sidestep("trace ring:5 --from R1 --to R3 --link R1 R3").fails(2, "no link joins");
    sidestep("plan missing.toml").fails(2, "missing.toml");
    sidestep("lab down ../etc").fails(2, "not a lab's name");
    sidestep("lab up ring:3 --name jumbo --mtu 20000").fails(2, "to 15936");
    sidestep("controller ring:3").fails(2, "no `agent` address");
    sidestep("agent --listen 127.0.0.1:7470").fails(2, "mutual TLS");
}

#[test]
fn repairs_has_the_documented_form() {
    let document = sidestep("repairs examples/six.toml --protect link --format json").json();
    assert_eq!(document["routers"][0], json!({"name": "P1", "sid": 101}));
    assert_eq!(
        document["links"][0],
        json!({"id": 0, "a": "P1", "b": "P2", "metric_ab": 1, "metric_ba": 1})
    );
    let first = json!({"router": "P1", "link": 0, "destination": "P2", "protects": "link", "via": 1,
                       "segments": [{"node": "P5"}, {"node": "P2"}], "cost": 3});
    assert_eq!(document["repairs"][0], first);
    let bridge = json!({"router": "R1", "link": 0, "destination": "R2", "reason": "bridge"});
    assert_eq!(sidestep("repairs line:2 --format json").json()["unprotected"][0], bridge);
}

#[test]
fn trace_reaches_a_router_that_has_no_hosts() {
    let traced =
        sidestep("trace examples/six.toml --from P1 --to P2 --link P1 P2 --format json").json();
    let stacks: Vec<_> =
        list(&traced["paths"][0]["hops"]).iter().map(|hop| &hop["stack"]).collect();
    assert_eq!(json!(stacks), json!([[105, 102], [105, 102], [102], []]));
}

#[test]
fn verify_passes_a_saved_plan_and_fails_a_corrupt_one() {
    let folder = tempfile::tempdir().unwrap();
    let plan = sidestep("plan examples/six.toml --format json").ok();
    sidestep(&format!("verify {}", saved(&folder, "plan.json", &plan))).ok();
    // P2 has no hosts, and its SID is checked all the same.
    let corrupt = plan.replacen(r#""labels":[105,102]"#, r#""labels":[102]"#, 1);
    let ran = sidestep(&format!("verify {}", saved(&folder, "corrupt.json", &corrupt)));
    assert!(ran.status == Some(1) && ran.stdout.contains("with link P1-P2 down"), "{ran:?}");
    sidestep(&format!("verify {}", saved(&folder, "cut.json", &plan[..500]))).fails(2, "cut.json");
}

#[test]
fn a_plan_saved_by_the_first_release_still_verifies() {
    assert!(sidestep("verify tests/saved/plan-format-1.json").ok().contains("No faults"));
    for misuse in ["verify --protect node", "repairs"] {
        sidestep(&format!("{misuse} tests/saved/plan-format-1.json")).fails(2, "is a saved plan");
    }
}

#[test]
fn a_saved_plan_of_format_2_still_verifies() {
    assert!(sidestep("verify tests/saved/plan-format-2.json").ok().contains("No faults"));
}

#[test]
fn a_converted_file_gives_the_same_plan() {
    let folder = tempfile::tempdir().unwrap();
    let windows = format!("\u{feff}{}", SIX.replace('\n', "\r\n"));
    for source in ["fat-tree:4".to_owned(), saved(&folder, "windows.toml", &windows)] {
        let converted =
            saved(&folder, "converted.toml", &sidestep(&format!("convert {source}")).ok());
        let [before, after] =
            [source, converted].map(|file| sidestep(&format!("plan {file} --format json")).ok());
        assert_eq!(before, after);
    }
}

#[test]
fn load_shows_what_balancing_saves() {
    let loads = sidestep("load examples/congested-grid.toml --format json").json();
    let worst = |key: &str| {
        list(&loads["failures"]).iter().map(|row| row[key].as_f64().unwrap()).fold(0.0, f64::max)
    };
    assert!(loads["baseline_peak"].as_f64() < Some(1.0) && worst("peak_shortest") > 1.25);
    assert!(worst("peak_balanced") < worst("peak_shortest"));
}

#[test]
fn a_closed_pipe_is_no_error() {
    for line in ["repairs grid:12x12", "plan grid:12x12 --format json", "completions bash"] {
        let mut child =
            command(line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &[][..]), "{line}");
    }
}
