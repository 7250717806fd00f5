//! Failure detection over the lab's imperfect wires, with the default probes.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Lab, SIX, eventually, needs, needs_alone, sidestep};

impl Lab {
    #[track_caller]
    fn wait_for_state(&self, router: &str, peer: &str, state: &str) {
        eventually(&format!("{router}'s port to {peer} is {state}"), || {
            self.port(router, peer)["state"] == state
        });
    }

    fn sent(&self, router: &str, peer: &str) -> u64 {
        self.port(router, peer)["tx_packets"].as_u64().unwrap()
    }

    fn birdc(&self, command: &str) -> String {
        self.shell("R1", &format!("birdc -s {} {command}", self.file("r0/bird.sock").display()))
            .ok()
    }

    fn wait_for_ospf_neighbour(&self, is_there: bool) {
        // BIRD alone would keep a silent neighbour for 40 s.
        let has_changed = (0..200).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            self.birdc("show ospf neighbors ospf1").contains("eth1") == is_there
        });
        assert!(has_changed, "{}", std::fs::read_to_string(self.file("r0/agent.log")).unwrap());
    }
}

#[test]
fn delayed_links_lose_nothing_even_as_an_agent_stalls_and_restarts() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::headless(SIX, "--no-igp --delay 5ms --jitter 3ms");
    assert!(lab.reaches("h1", &["h4"]));
    let traffic = lab.start_traffic("h1", "h4", 2000);
    let pid = std::fs::read_to_string(lab.file("r1/agent.pid")).unwrap().parse().unwrap();
    for signal in [Signal::SIGSTOP, Signal::SIGCONT].repeat(3) {
        kill(Pid::from_raw(pid), signal).unwrap();
        std::thread::sleep(Duration::from_millis(100));
    }
    lab.lab("stop", "--agent P2");
    std::thread::sleep(Duration::from_millis(300));
    lab.lab("start", "--agent P2");
    eventually("the link is measured again", || lab.port("P2", "P4")["round_trip_us"] != 0);
    let (sent, lost) = traffic.sent_and_lost();
    assert!(sent > 1000 && lost == 0, "{lost} of {sent} were lost");
    let port = lab.port("P1", "P2");
    let [round_trip, detection] =
        ["round_trip_us", "detection_time_us"].map(|name| port[name].as_u64().unwrap());
    assert!(10_000 < round_trip && round_trip < detection && port["jitter_us"] != 0, "{port}");

    lab.lab("fail", "--link P2 P4 --silent");
    lab.wait_for_state("P2", "P4", "probes unanswered");
    assert!(lab.reaches("h1", &["h4"]));
}

#[test]
fn a_delay_that_comes_at_once_is_a_false_alarm_and_loses_nothing() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::headless("line:2", "--no-igp");
    assert!(lab.reaches("h1", &["h2"]));
    let traffic = lab.start_traffic("h1", "h2", 2000);
    lab.lab("impair", "--link R1 R2 --delay 20ms");
    eventually("the link is learnt", || {
        lab.port("R1", "R2")["round_trip_us"].as_u64() > Some(39_000)
    });
    assert_eq!(traffic.sent_and_lost().1, 0);
    let port = lab.port("R1", "R2");
    assert!(port["false_alarms"] != 0 && port["failures"] == 0, "{port}");
}

#[test]
fn traffic_leaves_a_gray_link_while_it_has_another_way_and_returns() {
    let Some(_turn) = needs_alone(&["ping"]) else { return };
    let lab = Lab::headless("ring:3", "--no-igp");
    for (flags, state) in
        [("--loss 1%", "loses frames"), ("--max-frame 1000", "loses large frames")]
    {
        lab.lab("impair", &format!("--link R1 R2 {flags}"));
        lab.wait_for_state("R1", "R2", state);
        lab.wait_for_state("R2", "R1", state);
        let before = lab.sent("R1", "R2");
        assert!(lab.shell("h1", "ping -4 -c50 -i0.005 -s1400 h2").ok().contains(" 50 received"));
        assert_eq!(lab.sent("R1", "R2"), before, "{flags}");

        lab.lab("fail", "--link R1 R3");
        eventually("the gray link is better than none", || {
            lab.routers_on_the_way_back("h1", "h2").is_some()
        });
        assert!(lab.sent("R1", "R2") > before);
        lab.lab("restore", "--link R1 R3");
        lab.lab("impair", "--link R1 R2");
        lab.wait_for_ports_down(0);
        assert_eq!(lab.port("R1", "R2")["failures"], 0);
    }
}

#[test]
fn a_topology_gives_its_wires_their_faults() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let link = "link = [{ a = 'A', b = 'B', delay = '15ms', max_frame = 500 }]";
    let lab = Lab::headless(
        &format!("router = [{{ name = 'A' }}, {{ name = 'B' }}]\n{link}"),
        "--no-igp",
    );
    assert!(lab.port("A", "B")["round_trip_us"].as_u64() >= Some(30_000));
    let answers = |size| lab.shell("h1", &format!("ping -4 -c1 -W1 -s{size} h2")).status == Some(0);
    assert!(answers(400) && !answers(500));
    sidestep(&format!("lab impair {} --link A B --loss 2", lab.name)).fails(2, "not a percentage");
}

#[test]
fn delays_follow_from_positions_on_the_earth() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cities.toml");
    let cities = "router = [{ name = 'Paris', position = [2.35, 48.86] }, { name = 'Berlin', position = [13.4, 52.52] }]";
    std::fs::write(&file, format!("{cities}\nlink = [{{ a = 'Paris', b = 'Berlin' }}]")).unwrap();
    // They are 877 km apart.
    let converted = sidestep(&format!("convert {} --delay distance", file.display())).ok();
    assert!(converted.contains("delay = \"4385us\""), "{converted}");
    sidestep("convert grid:3x3 --delay distance").fails(2, "longitudes and latitudes");
}

#[test]
fn a_switch_uses_a_suspect_port_rather_than_drop() {
    let Some(_turn) = needs_alone(&["simple_switch_grpc", "ping"]) else { return };
    let lab = Lab::headless("ring:3", "--backend bmv2 --no-igp");
    lab.lab("impair", "--link R1 R2 --max-frame 1000");
    lab.wait_for_state("R2", "R1", "loses large frames");
    eventually("traffic goes round", || lab.routers_on_the_way_back("h1", "h2") == Some(3));
    lab.lab("fail", "--router R3");
    eventually("it takes the suspect link", || lab.routers_on_the_way_back("h1", "h2") == Some(2));
}

#[test]
fn telling_bird_changes_nothing_else_in_it() {
    let Some(_turn) = needs(&["bird"]) else { return };
    let lab = Lab::headless("ring:3", "--wait-for-igp");
    eventually("the agent has seen BIRD's configuration", || {
        lab.file("r0/bird-copy.conf").exists()
    });
    lab.birdc("disable ospf2");
    let file = lab.file("r0/bird.conf");
    let half_edited =
        std::fs::read_to_string(&file).unwrap() + "protocol static unwanted { ipv4; }";
    std::fs::write(file, half_edited).unwrap();

    for (verb, is_there) in [("fail --silent", false), ("restore", true)] {
        lab.lab(verb, "--link R1 R2");
        lab.wait_for_ospf_neighbour(is_there);
        let protocols = lab.birdc("show protocols");
        let is_disabled =
            protocols.lines().any(|line| line.starts_with("ospf2") && line.contains(" down "));
        assert!(is_disabled && !protocols.contains("unwanted"), "{protocols}");
    }
    // What the operator does load stays loaded.
    lab.birdc("configure");
    lab.lab("fail --silent", "--link R1 R2");
    lab.wait_for_ospf_neighbour(false);
    assert!(lab.birdc("show protocols").contains("unwanted"));
}

#[test]
fn bird_is_told_once_it_can_be_reached() {
    let Some(_turn) = needs(&["bird"]) else { return };
    let lab = Lab::headless("ring:3", "--wait-for-igp");
    let (socket, hidden) = (lab.file("r0/bird.sock"), lab.file("r0/hidden.sock"));
    std::fs::rename(&socket, &hidden).unwrap();
    lab.lab("fail", "--link R1 R2 --silent");
    eventually("the agent has tried", || {
        std::fs::read_to_string(lab.file("r0/agent.log")).unwrap().contains("cannot tell BIRD")
    });
    std::fs::rename(hidden, socket).unwrap();
    lab.wait_for_ospf_neighbour(false);
}
