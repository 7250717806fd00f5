//! The controller and the agents, through changes and crashes.

use serde_json::{Value, json};
use sidestep_planner::{Planner, read};

use crate::support::{
    Background, Lab, SIX, command, eventually, list, needs, needs_alone, sidestep,
};

impl Lab {
    /// Whether every router runs exactly the plan for the lab's file with these links down.
    fn runs_the_plan(&self, down: &[usize]) -> bool {
        let topology =
            read::load(self.file("topology.toml").to_str().unwrap(), &Default::default())
                .unwrap()
                .topology;
        let plan = Planner::new(&topology).with_links_down(down).plan().unwrap();
        let is_planned = |(shown, planned): (Value, _)| {
            shown["settled"] == true && shown["rules"] == serde_json::to_value(planned).unwrap()
        };
        self.show("rules").into_iter().zip(&plan.routers).all(is_planned)
    }

    /// Gives the link of this number a metric, and waits for the controller's answer.
    fn set_metric(&self, link: usize, metric: u32) -> Value {
        let path = self.file("topology.toml");
        let mut topology =
            read::load(path.to_str().unwrap(), &Default::default()).unwrap().topology;
        topology.links[link]
            .ends
            .iter_mut()
            .for_each(|end| end.metric = sidestep_planner::Metric::new(metric).unwrap());
        std::fs::write(path, read::to_toml(&topology)).unwrap();
        self.next_plan(|| drop(self.lab("reload", "")))
    }
}

#[test]
fn no_packet_is_lost_across_a_hundred_plan_changes_and_two_kills() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    assert!(lab.reaches("h1", &["h4"]));
    let traffic = lab.start_traffic("h1", "h4", 100_000);
    for change in 0..100 {
        // Each change reverses the traffic on a link, which would loop if it were not staged.
        let metric = [20, 1][change % 2];
        lab.set_metric(4, metric);
        assert_ne!(lab.set_metric(3, metric)["written"], 0);
        let daemon = match change {
            30 => "--controller",
            60 => "--agent P2",
            _ => continue,
        };
        lab.lab("stop", daemon);
        assert_eq!(lab.next_plan(|| drop(lab.lab("start", daemon)))["written"], 0, "{daemon}");
    }
    let (sent, lost) = traffic.sent_and_lost();
    assert!(sent > 100_000 && lost == 0, "{lost} of {sent} were lost: {}", lab.troubles());
    assert!(lab.port("P1", "P3")["tx_packets"].as_u64() > Some(10_000));
    assert_eq!(lab.total("ttl_expired"), 0);
}

#[test]
fn a_router_is_drained_for_maintenance_with_no_loss() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    assert!(lab.reaches("h1", &["h4"]));
    let traffic = lab.start_traffic("h1", "h4", 20_000);
    let path = lab.file("topology.toml");
    let file = std::fs::read_to_string(&path).unwrap();
    std::fs::write(path, file.replace("name = \"P2\"", "name = \"P2\"\ntransit = false")).unwrap();
    lab.next_plan(|| drop(lab.lab("reload", "")));
    assert_eq!(lab.routers_on_the_way_back("h1", "h4"), Some(5));
    lab.lab("fail", "--router P2 --silent");
    lab.wait_for_ports_down(6);
    assert_eq!(traffic.sent_and_lost().1, 0);
}

#[test]
fn after_reconvergence_the_next_failure_is_repaired_too() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up("mesh:4", "--no-igp");
    lab.lab("fail", "--link R1 R2 --link R1 R3");
    eventually("the plan follows the failures", || lab.runs_the_plan(&[0, 1]));
    lab.lab("stop", "--controller");
    lab.lab("fail", "--link R4 R2");
    lab.wait_for_ports_down(6);
    assert!(lab.reaches("h1", &["h2", "h3", "h4"]));

    lab.lab("restore", "--link R1 R2 --link R1 R3 --link R4 R2");
    lab.lab("start", "--controller");
    eventually("the first plan is back", || lab.runs_the_plan(&[]));
}

#[test]
fn a_bad_file_is_refused_and_the_running_plan_stays() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    let (path, before) = (lab.file("topology.toml"), lab.show("rules"));
    let good = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, good.replace("sid = 102", "sid = 101")).unwrap();
    sidestep(&format!("lab reload {}", lab.name)).fails(2, "topology.toml:");

    std::fs::write(&path, format!("{good}\n[[link]]\na = 'P1'\nb = 'P6'")).unwrap();
    sidestep(&format!("lab reload {}", lab.name)).fails(2, "is not in the lab");

    // This one reads well, and cannot be planned.
    let walled = "[[policy]]\nfrom = 'P1'\nto = 'P4'\navoid = [['P2', 'P4'], ['P4', 'P6']]";
    std::fs::write(&path, format!("{good}\n{walled}")).unwrap();
    lab.lab("reload", "");
    eventually("the controller refuses it", || {
        lab.controller()["refusal"].as_str().unwrap().contains("no allowed path")
    });
    assert_eq!(lab.show("rules"), before);
    let plan = lab.next_plan(|| drop(lab.lab("fail", "--link P2 P4")));
    assert_eq!(plan["links_down"], json!([{"id": 3, "a": "P2", "b": "P4"}]));
    let shown = sidestep(&format!("show plan --lab {}", lab.name)).ok();
    assert!(shown.contains("P2-P4") && shown.contains("no allowed path"), "{shown}");
}

#[test]
fn a_dead_agent_holds_up_no_other_and_catches_up() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    lab.lab("stop", "--agent P1");
    eventually("the controller misses it", || lab.controller()["unreached"][0]["router"] == "P1");
    // P2 would now reach P3 and P5 through P1, whose old rules would send some of that back.
    lab.set_metric(3, 30);
    assert_eq!(lab.set_metric(4, 30)["unreached"], json!(["P1"]));
    assert!(lab.reaches("h1", &["h3", "h4", "h6"]) && lab.reaches("h4", &["h3", "h6"]));
    lab.lab("start", "--agent P1");
    eventually("it has the plan", || lab.runs_the_plan(&[]));
    assert_eq!(lab.total("ttl_expired"), 0);
}

#[test]
fn a_higher_election_id_takes_over_and_the_old_controller_is_refused() {
    let Some(_turn) = needs(&[]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    let controller = format!("controller {} --once", lab.file("topology.toml").display());
    let standby = sidestep(&format!("{controller} --election-id 2 --log-json"));
    let logged: Value = serde_json::from_str(standby.stderr.lines().last().unwrap()).unwrap();
    assert_eq!((standby.status, &logged["written"]), (Some(0), &0.into()));

    lab.lab("stop", "--agent P1");
    lab.lab("start", "--agent P1");
    eventually("the first controller gives up", || {
        lab.controller_log().contains("another controller has taken over")
    });
    sidestep(&controller).fails(1, "election id 1 is older than 2");
}

#[test]
fn the_controller_recovers_from_a_change_made_behind_its_back() {
    let Some(_turn) = needs(&[]) else { return };
    let lab = Lab::up(SIX, "--no-igp");
    let file = lab.file("topology.toml");
    sidestep(&format!("controller {} --once --protect none", file.display())).ok();
    lab.lab("fail", "--link P1 P2");
    eventually("its own plan is back", || lab.runs_the_plan(&[0]));
}

#[test]
fn events_and_active_repairs_can_be_seen() {
    let Some(_turn) = needs(&[]) else { return };
    let lab = Lab::headless(SIX, "--no-igp");
    let file = lab.scratch.path().join("events");
    let mut watch = std::process::Command::new("sh");
    watch.args(["-c", r#"exec "$0" show events --lab "$1" --router P1 --format json > "$2""#]);
    let _events = Background::start(watch.arg(command("").get_program()).arg(&lab.name).arg(&file));
    let seen = |kind: &str| {
        std::fs::read_to_string(&file)
            .is_ok_and(|events| events.contains(&format!("\"kind\":\"{kind}\"")))
    };
    eventually("the stream has begun", || seen("ports"));
    lab.lab("fail", "--link P1 P2");
    eventually("it tells of the port", || seen("port_down"));

    assert!(list(&lab.show("repairs")[0]["failover"]).iter().all(|entry| entry["port"] == 0));
    assert!(
        sidestep(&format!("show repairs --lab {}", lab.name))
            .ok()
            .contains("eth2 (P3) with 105 104")
    );
    assert!(
        sidestep(&format!("show rules --lab {} --router P1", lab.name)).ok().contains("push 104")
    );
}

/// `SIDESTEP_SOAK_STEPS` makes it longer, and `SIDESTEP_SOAK_SEED` different.
#[test]
fn soak() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let setting =
        |name, usual| std::env::var(name).map_or(usual, |value: String| value.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("SIDESTEP_SOAK_SEED", 1));
    let lab = Lab::up("grid:4x4", "");
    let (mut down, mut dead) = (Vec::new(), Vec::new());
    for _ in 0..setting("SIDESTEP_SOAK_STEPS", 150) {
        match random.u8(..8) {
            0..=2 if down.len() < 4 => {
                let link = random.usize(..24);
                lab.lab(
                    "fail",
                    &format!("--link-id {link} {}", ["", "--silent"][random.usize(..2)]),
                );
                down.retain(|&other| other != link);
                down.push(link);
            }
            0..=4 if !down.is_empty() => drop(lab.lab(
                "restore",
                &format!("--link-id {}", down.swap_remove(random.usize(..down.len()))),
            )),
            5 | 6 if dead.len() < 3 => {
                dead.push(if random.u8(..3) == 0 {
                    "--controller".into()
                } else {
                    format!("--agent R{}", random.u8(1..=16))
                });
                lab.lab("stop", &dead[dead.len() - 1]);
            }
            _ if !dead.is_empty() => {
                drop(lab.lab("start", &dead.swap_remove(random.usize(..dead.len()))))
            }
            _ => {}
        }
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..60)));
    }
    dead.iter().for_each(|daemon| drop(lab.lab("start", daemon)));
    eventually("every router has the plan for the links that are down", || {
        lab.runs_the_plan(&down)
    });
    down.iter().for_each(|link| drop(lab.lab("restore", &format!("--link-id {link}"))));
    eventually("every router has the first plan", || lab.runs_the_plan(&[]));
    eventually("the corners talk", || lab.reaches("h1", &["h4", "h13", "h16"]));
}
