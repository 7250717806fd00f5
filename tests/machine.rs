//! The first two commands that a user runs work on this kernel.

use std::process::Command;

use crate::support::{SIDESTEP, list, needs_alone, run, sidestep};

#[test]
fn doctor_finds_that_xdp_forwards() {
    let Some(_turn) = needs_alone(&[]) else { return };
    // A guest's NICs come back from other tests with programs on them, which doctor would report.
    let mut doctor = Command::new("unshare");
    let report = run(doctor.args(["--net", SIDESTEP, "doctor", "--format", "json"])).json();
    let xdp = list(&report["checks"]).iter().find(|check| check["name"] == "XDP on veth");
    assert_eq!(xdp.unwrap()["result"], "ok", "{report}");
}

#[test]
fn the_demo_recovers_from_each_cut() {
    let Some(_turn) = needs_alone(&[]) else { return };
    let report = sidestep("demo --trials 1 --no-report --format json").json();
    let cuts = list(&report["measurements"]);
    assert!(!cuts.is_empty());
    for cut in cuts {
        assert_eq!(cut["trials"][0]["recovered"], true, "{cut}");
    }
    let hitless = list(&report["hitless"]["trials"]);
    assert_eq!(hitless.len(), cuts.len());
    assert!(hitless.iter().all(|it| it["lost"] == 0 && it["duplicates"] == 0), "{hitless:?}");
}
