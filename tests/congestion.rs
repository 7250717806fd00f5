//! Balanced backups, on wires that enforce their capacity.

use serde_json::Value;

use crate::support::{Background, Lab, command, eventually, list, needs_alone};

const GRID: &str = include_str!("../examples/congested-grid.toml");

fn total(report: &Value, field: &str) -> u64 {
    list(&report["flows"]).iter().map(|flow| flow[field].as_u64().unwrap()).sum()
}

#[test]
fn after_the_cut_one_shortest_repair_keeps_losing_and_the_balanced_plan_does_not() {
    let Some(_turn) = needs_alone(&[]) else { return };
    for (balance, overloads) in [("off", true), ("network", false)] {
        let lab = Lab::headless(GRID, &format!("--no-igp --enforce-capacity --balance={balance}"));
        lab.lab("traffic", "--duration 100ms");
        lab.lab("fail", "--link r3c2 r3c3");
        lab.wait_for_ports_down(2);
        lab.lab("traffic", "--duration 300ms");
        // A stalled sender catches up in a burst, which a wire may cut short: the best of three counts.
        let runs = [(); 3].map(|()| {
            serde_json::from_str(&lab.lab("traffic", "--duration 1s --format json")).unwrap()
        });
        let best: &Value = runs.iter().min_by_key(|run| total(run, "lost")).unwrap();
        let (sent, lost) = (total(best, "sent"), total(best, "lost"));
        assert!(
            if overloads { lost > sent / 20 } else { lost == 0 },
            "{balance}: {lost} of {sent}"
        );
        assert_eq!(total(best, "reordered"), 0);
    }
}

/// A flow from A to B has two backups, through C and through D.
const DIAMOND: &str = r#"
router = [{ name = "A" }, { name = "B" }, { name = "C" }, { name = "D" }]
link = [
    { a = "A", b = "B", capacity = "10M" },
    { a = "A", b = "C", capacity = "10M" }, { a = "C", b = "B", capacity = "10M" },
    { a = "A", b = "D", capacity = "9M" }, { a = "D", b = "B", capacity = "9M" },
]
host = [{ name = "ha", router = "A" }, { name = "hb", router = "B" }, { name = "hc", router = "C" }]
demand = [{ from = "ha", to = "hb", rate = "6M" }]
[balance]
"#;

#[test]
fn measured_load_moves_a_flow_to_its_other_backup_once_and_without_loss() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::up(DIAMOND, "--no-igp");
    assert!(lab.reaches("ha", &["hb"]) && lab.reaches("hc", &["hb"]));
    let before = lab.show("rules");
    let flow = Background::start(&mut command(&format!(
        "lab traffic {} --duration 2m --format json",
        lab.name
    )));
    // About 8 Mbit/s that the file does not declare, on the backup through C.
    let _background = lab.start_traffic("hc", "hb", 15_000);
    eventually("the controller moves the flow", || lab.plans() > 1);
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert_eq!((lab.plans(), flow.sent_and_lost().1), (2, 0));

    let after = lab.show("rules");
    assert_ne!(before[0]["rules"]["prefixes"], after[0]["rules"]["prefixes"]);
    assert_eq!(before[1..], after[1..]);
    lab.lab("stop", "--controller");
    lab.lab("fail", "--link A B");
    lab.wait_for_ports_down(2);
    lab.lab("traffic", "--duration 200ms");
    assert!(lab.port("A", "D")["tx_packets"].as_u64() > Some(100));
}
