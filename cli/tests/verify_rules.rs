//! `sidestep verify`, given what `show rules --format json` prints beside FRR.

#[path = "../../planner/tests/support/database.rs"]
mod database;

use std::process::Command;

use serde_json::{Value, json};
use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::standard::plan_paths;
use sidestep_planner::topology::{Probes, Protection};
use sidestep_planner::{Planner, read};

/// Each router's answer, in a ring of five.
fn answers() -> Vec<Value> {
    let topology = read::load("ring:5", &read::Options::default()).unwrap().topology;
    let answer = |router| {
        let levels = isis_levels("test", &database::text(&topology, router, &[])).unwrap();
        let neighbours = database::neighbours(&topology, router);
        let paths = plan_paths(&levels, &neighbours, Protection::Link).unwrap();
        let rules = paths.to_rules(&neighbours, Probes::default());
        json!({"router": rules.name, "version": 1, "settled": true, "rules": rules})
    };
    (0..5).map(answer).collect()
}

fn shown(answers: &[Value]) -> String {
    json!({"routers": answers}).to_string() + "\n"
}

/// The exit status, and all that is printed.
fn verify(file: impl AsRef<[u8]>, flags: &[&str]) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("rules.json"), file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_sidestep"));
    let output =
        command.current_dir(&folder).args(["verify", "rules.json"]).args(flags).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn sound_rules_pass_in_any_encoding_and_from_several_commands() {
    let text = shown(&answers());
    let (status, table) = verify(&text, &[]);
    assert!(status == 0 && table.ends_with("No faults.\n"), "{table}");
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let joined: String = answers().chunks(1).map(shown).collect();
    for file in [utf16, format!("\u{feff}{text}").into_bytes(), joined.into_bytes()] {
        assert_eq!(verify(file, &[]), (0, table.clone()));
    }
    let report: Value = serde_json::from_str(&verify(text, &["--format", "json"]).1).unwrap();
    let links = &report["scenarios"][1];
    assert_eq!((&links["sets_tried"], &links["delivered"]), (&json!(5), &links["cases"]));
}

#[test]
fn a_wrong_label_is_traced() {
    let mut answers = answers();
    let failover = answers[0]["rules"]["failover"].as_array_mut().unwrap();
    let entry = failover.iter_mut().find(|entry| entry["label"] == 16_002).unwrap();
    entry["alternatives"][0]["labels"][1] = json!(999);
    let (status, table) = verify(shown(&answers), &[]);
    assert_eq!(status, 1);
    assert!(table.contains("with the link at R1 eth1 and R2 eth1 down"), "{table}");
    assert!(
        table.contains("R1 -[20004 999]-> R5 -[19004 999]-> R4 -[18004 999]-> R3\n"),
        "{table}"
    );
    let (status, text) = verify(shown(&answers), &["--format", "json"]);
    let report: Value = serde_json::from_str(&text).unwrap();
    assert_eq!((status, &report["fault_count"]), (1, &json!(1)));
    assert_eq!(report["faults"][0]["kind"], "bad_label");
}

#[test]
fn missing_routers_are_named() {
    let mut answers = answers();
    answers[4]["rules"] = Value::Null;
    let (status, text) = verify(shown(&answers[1..]), &[]);
    assert!(status == 0 && text.contains("missing: R1, R5."), "{text}");
    assert!(text.contains("\"R5\" has no rules yet"), "{text}");
}

#[test]
fn bad_files_are_refused_with_the_reason() {
    let (answers, text) = (answers(), shown(&answers()));
    let topology = read::load("ring:3", &read::Options::default()).unwrap().topology;
    let own_wire = &Planner::new(&topology).plan().unwrap().routers[0];
    let cases = [
        (text[..text.len() / 2].to_owned(), "EOF while parsing"),
        (text.repeat(2), "listed twice"),
        (text.replace("\"group\":0", "\"group\":77"), "names a missing group"),
        (text.replace("16002", "5"), "a label must be from 16"),
        (shown(&[json!({"router": "R1", "ports": []})]), "show rules --format json"),
        (shown(&[json!({"router": "R1", "rules": own_wire})]), "not beside FRR"),
    ];
    for (file, reason) in cases {
        let (status, error) = verify(file, &[]);
        assert!(status == 2 && error.contains("rules.json: ") && error.contains(reason), "{error}");
    }
    let (status, error) = verify(shown(&answers), &["--failures", "2"]);
    assert!(status == 2 && error.contains("leave out --failures"), "{error}");
}
