//! The rungs below the repairs, with the controller dead: on switches, and between them and XDP.

use super::{SWITCH, with_switches};
use crate::support::{Lab, eventually, needs_alone, sidestep};

const LINE: &str = "
router = [{ name = 'A' }, { name = 'B' }, { name = 'C' }]
link = [{ a = 'A', b = 'B' }, { a = 'B', b = 'C' }]
host = [{ name = 'h1', router = 'A' }, { name = 'lost', router = 'C' }, { name = 'kept', router = 'C' }]
";

fn ring(size: usize, switches: &[&str]) -> String {
    with_switches(&sidestep(&format!("convert ring:{size}")).ok(), switches)
}

#[test]
fn a_host_that_is_cut_off_is_refused_at_the_ingress_and_the_rest_of_its_prefix_flows() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "bird"]) else { return };
    for (switches, flags) in [
        (&["A", "B", "C"][..], "--no-igp"),
        (&["A", "C"], "--wait-for-igp"),
        (&["B"], "--wait-for-igp"),
    ] {
        let lab = Lab::headless(&with_switches(LINE, switches), flags);
        lab.lab("fail", "--link lost C");
        eventually("the ingress refuses it", || lab.is_refused_by("A", "h1", "lost"));
        let heard = lab.heard("blocked");
        assert_eq!(heard.iter().map(|(router, _)| router).collect::<Vec<_>>(), ["A", "B"]);
        assert!(heard.iter().all(|(_, it)| it["prefix"] == "10.0.3.2/32" && it["origin"] == 16003));
        assert!(lab.reaches("h1", &["kept"]));

        // For longer than advice lasts unless it is renewed.
        let sent = || lab.port("A", "B")["tx_packets"].as_u64().unwrap();
        let before = sent();
        lab.shell("h1", "ping -4 -c40 -i0.1 -W0.1 lost");
        assert!(before > 0 && sent() == before, "{switches:?}");

        lab.lab("restore", "--link lost C");
        eventually("it is back", || {
            lab.reaches("h1", &["lost"]) && lab.heard("blocked").is_empty()
        });
    }
}

#[test]
fn messages_reach_every_ingress_where_repairs_run_into_each_other() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "bird"]) else { return };
    for (switches, flags) in
        [(&["R1", "R2", "R4", "R5"][..], "--no-igp"), (&["R1", "R4"], "--wait-for-igp")]
    {
        Lab::headless(&ring(5, switches), flags).expect_ring_to_refuse_lost_router(5);
    }
}

#[test]
fn u_turns_are_cut_until_the_link_returns() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping"]) else { return };
    for (switches, flags, routers) in [
        (&["R1", "R2", "R3"][..], "--no-cut-u-turns", 9),
        (&["R1", "R2", "R3"], "", 5),
        (&["R2"], "", 5),
    ] {
        let lab = Lab::headless(&ring(7, switches), &format!("--no-igp {flags}"));
        lab.lab("fail", "--link R3 R4");
        lab.wait_for_ports_down(2);
        lab.shell("h4", "ping -4 -c5 -i0.05 h1").ok();
        eventually("the path has settled", || {
            lab.routers_on_the_way_back("h4", "h1") == Some(routers)
        });
        assert_eq!(lab.total("detoured") > 0, flags.is_empty());
        lab.lab("restore", "--link R3 R4");
        eventually("the short path is back", || {
            lab.routers_on_the_way_back("h4", "h1") == Some(4) && lab.heard("detour").is_empty()
        });
    }
}

#[test]
fn the_igps_u_turns_are_cut_too() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "bird"]) else { return };
    let lab = Lab::headless(&ring(5, &["R1", "R2"]), "--protect igp");
    lab.lab("fail", "--link R2 R3");
    eventually("R1 goes the other way at once", || {
        lab.routers_on_the_way_back("h3", "h1") == Some(4)
    });
    assert!(lab.heard("use_igp").iter().any(|(router, _)| router == "R1"));
    assert_eq!(lab.deaths_by_ttl(), 0);
}

#[test]
fn a_packet_that_the_igp_would_send_straight_back_is_dropped() {
    let Some(_turn) = needs_alone(&[SWITCH, "ping", "bird", "ip"]) else { return };
    let lab = Lab::headless("line:4", "--backend bmv2 --wait-for-igp");
    // A router's own packets have no labels, like those that the IGP has taken over.
    let pings = || {
        [("-4", "10.0.1.1"), ("-6", "fd00:5:1::1")].map(|(family, own)| {
            lab.shell("R1", &format!("ping {family} -n -I {own} -c1 -W1 h4")).status
        })
    };
    eventually("they arrive", || pings() == [Some(0); 2]);
    // As while an IGP converges, R2 and R3 each take the other for the way.
    for (to, like) in [("10.0.4.2", "10.255.0.1"), ("fd00:5:4::2", "fd00:5:ffff::1")] {
        let next_hop = format!("$(ip route get {like} | grep -o 'via [^ ]* dev [^ ]*')");
        lab.shell("R3", &format!("ip route add {to} {next_hop}")).ok();
    }
    assert_eq!((pings(), lab.deaths_by_ttl()), ([Some(1); 2], 0));
}
