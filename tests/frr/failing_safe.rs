//! Trouble with an agent or its probes costs protection, and nothing else.

use nix::sys::signal::Signal;

use super::scene::{Cut, Scene, TOOLS};
use crate::support::{eventually, needs};

#[test]
fn a_frozen_or_dead_agent_leaves_the_kernel_to_itself() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    let routes = |scene: &Scene| scene.site.run("ip_on a route; ip_on a -6 route; ip_on a rule");
    let has_standbys = |scene: &Scene| routes(scene).contains("proto redirect");
    scene.start_agent("a", "--microloop-delay 10m");
    scene.wait_for_protection("c");
    scene.signal_isisd(Signal::SIGSTOP);
    scene.cut(Cut::Silent);
    let mut listener = scene.listen("c", 0, 9000);
    scene.expect_delivery("h", &mut listener);

    // With IS-IS held still, the kernel alone sends everything into the dead link.
    scene.site.signal("a", Signal::SIGSTOP);
    eventually("the standby routes have gone", || !has_standbys(&scene));
    scene.send("h", &listener);
    assert_eq!(listener.count(), 0);

    scene.site.signal("a", Signal::SIGCONT);
    eventually("the standby routes are back", || has_standbys(&scene));
    scene.expect_delivery("h", &mut listener);

    scene.site.signal("a", Signal::SIGKILL);
    eventually("they have gone again", || !has_standbys(&scene));
    scene.mend(Cut::Silent);
    scene.signal_isisd(Signal::SIGCONT);
    scene.site.run("ip_on d link set to-c down");
    eventually("the kernel's routes rule", || scene.site.pings("a", "192.0.2.3"));
}

#[test]
fn a_neighbour_that_drops_only_probes_is_reported_and_stays_in_use() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    scene.start_agent("a", "");
    scene.wait_for_protection("c");
    scene.site.run(
        "on b nft 'add table inet own { chain forward {
            type filter hook forward priority 0; udp dport 3785 drop; udp dport 9000 counter
        }; }'",
    );
    eventually("it is reported", || scene.site.log("a").contains("stopped returning probes"));
    eventually("its link is in use", || scene.site.port("a", "to-b")["live"] == true);
    scene.expect_delivery("h", &mut scene.listen("c", 0, 9000));
    assert!(scene.site.run("on b nft list ruleset").contains("packets 20 "));
    let adjacency = scene.site.ask_frr("a", "isisd", "show isis neighbor 0000.0000.0002");
    assert!(adjacency.contains("Adjacency flaps: 1,"), "{adjacency}");
}

#[test]
fn frr_is_asked_little_while_nothing_changes() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    scene.start_agent("a", "");
    scene.wait_for_protection("c");
    let log = scene.site.path("a-frr/commands.log");
    let mut isisd = sidestep_agent::Vty::connect(&scene.site.path("a-frr"), "isisd").unwrap();
    for line in ["enable", "configure", &format!("log file {}", log.display()), "log commands"] {
        isisd.ask(line).unwrap();
    }
    let asked = || std::fs::read_to_string(&log).unwrap().matches("show isis").count();
    eventually("the agent's questions are logged", || asked() > 0);
    eventually("three seconds pass without one", || {
        let before = asked();
        std::thread::sleep(std::time::Duration::from_secs(3));
        asked() == before
    });
}
