//! What a repair carries, and what it leaves alone. IS-IS is held still meanwhile.

use nix::sys::signal::Signal;

use super::scene::{COUNT, Cut, Scene, TOOLS};
use crate::support::frr_ring::{ROUTERS, Ring};
use crate::support::guest::has_kernel_mpls;
use crate::support::{eventually, needs};

fn expect_repairs(scene: &Scene, to: &str, what: &str) {
    for (from, family) in [("h", 0), ("h", 1), ("a", 0), ("a", 1)] {
        let before = scene.repaired();
        scene.expect_delivery(from, &mut scene.listen(to, family, 9000));
        assert_eq!(scene.repaired() - before, COUNT, "{what}, from {from}, family {family}");
    }
}

fn repair_both_kinds_of_cut(flags: &str) {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    scene.start_agent("a", flags);
    for cut in [Cut::Silent, Cut::Carrier] {
        scene.wait_for_protection("c");
        scene.signal_isisd(Signal::SIGSTOP);
        scene.cut(cut);
        expect_repairs(&scene, "c", &format!("{cut:?}"));
        scene.mend(cut);
        scene.signal_isisd(Signal::SIGCONT);
    }
}

#[test]
fn transit_and_own_traffic_of_both_families_step_around_both_kinds_of_cut() {
    repair_both_kinds_of_cut("");
}

#[test]
fn so_they_do_on_an_accelerated_router() {
    repair_both_kinds_of_cut("--accelerate");
}

#[test]
fn a_repair_heeds_the_firewall_nat_and_routing_rules() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    scene.site.run(
        r#"on a nft 'add table inet own {
            chain forward {
                type filter hook forward priority 0; policy drop
                oifname "to-*" udp dport { 9000, 9002, 9003 } accept
            }
            chain translate {
                type nat hook postrouting priority 100
                oifname "to-*" udp dport 9002 snat ip to 192.0.2.1
            }
        }'
        ip_on a route add default via 10.1.0.2 table 100
        ip_on a route add blackhole default metric 9 table 100
        ip_on a rule add dport 9003 table 100"#,
    );
    scene.start_agent("a", "");
    for cut in [Cut::Silent, Cut::Carrier] {
        scene.wait_for_protection("c");
        let [mut allowed, mut forbidden, mut translated, mut pinned] =
            [9000, 9001, 9002, 9003].map(|port| scene.listen("c", 0, port));
        scene.expect_delivery("h", &mut pinned);
        scene.signal_isisd(Signal::SIGSTOP);
        scene.cut(cut);

        let before = scene.repaired();
        scene.send("h", &forbidden);
        scene.send("h", &pinned);
        let sources = scene.expect_delivery("h", &mut translated);
        assert!(sources.iter().all(|it| it.to_string() == "192.0.2.1"), "{cut:?}: {sources:?}");
        scene.expect_delivery("h", &mut allowed);
        assert_eq!((forbidden.count(), pinned.count()), (0, 0), "{cut:?}");
        assert_eq!(scene.repaired() - before, 2 * COUNT, "{cut:?}");
        scene.mend(cut);
        scene.signal_isisd(Signal::SIGCONT);
    }
}

/// The way from `a` around its link to `b` takes labels, since `d` would send the packets back.
fn ring_with_labels() -> Scene {
    let mut scene = Scene::on(Ring { bottom_metric: 30, has_sr: true, has_bfd: false });
    let needs_agents = if has_kernel_mpls() { &ROUTERS[..1] } else { &ROUTERS };
    needs_agents.iter().for_each(|router| scene.start_agent(router, ""));
    scene.wait_for_protection("b");
    scene
}

#[test]
fn a_repair_with_labels_steps_around_both_kinds_of_cut() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let scene = ring_with_labels();
    for cut in [Cut::Silent, Cut::Carrier] {
        scene.wait_for_protection("b");
        scene.signal_isisd(Signal::SIGSTOP);
        scene.cut(cut);
        expect_repairs(&scene, "b", &format!("{cut:?}"));
        scene.mend(cut);
        scene.signal_isisd(Signal::SIGCONT);
    }
}

#[test]
fn a_label_in_transit_steps_around_both_kinds_of_cut() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let scene = ring_with_labels();
    for cut in [Cut::Silent, Cut::Carrier] {
        // The way from d to b leads through a, and the repair leads back through d.
        scene.wait_for_protection("b");
        let mut listener = scene.listen("b", 0, 9000);
        eventually("d labels its packets for b", || {
            let route = scene.site.shell("ip_on d route show 192.0.2.2").stdout;
            route.contains("encap mpls") || route.contains("metric 4294967000")
        });
        scene.signal_isisd(Signal::SIGSTOP);
        scene.cut(cut);
        let before = scene.repaired();
        scene.expect_delivery("d", &mut listener);
        assert_eq!(scene.repaired() - before, COUNT, "{cut:?}");
        scene.mend(cut);
        scene.signal_isisd(Signal::SIGCONT);
    }
}

#[test]
fn a_repair_with_no_room_for_its_labels_leaves_no_host_a_lower_mtu() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let scene = ring_with_labels();
    scene.site.run("ip_on a link set to-d mtu 1500; ip_on d link set to-a mtu 1500");
    scene.wait_for_protection("b");
    scene.signal_isisd(Signal::SIGSTOP);
    scene.cut(Cut::Carrier);
    scene.site.shell("on h ping -n -c3 -i0.1 -W0.1 -M do -s 1472 192.0.2.2");
    expect_repairs(&scene, "b", "small packets");
    assert!(!scene.site.run("ip_on h route get 192.0.2.2").contains("mtu"));
}

#[test]
fn a_neighbour_that_advertises_labels_and_switches_none_gets_none() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::on(Ring { bottom_metric: 30, has_sr: true, has_bfd: false });
    if has_kernel_mpls() {
        scene.site.run("on d sysctl -qw net.mpls.conf.to-a.input=0");
    }
    scene.start_agent("a", "");
    eventually("the agent says why b is unprotected", || {
        let log = scene.site.log("a");
        log.contains("so it gets no labels from us") && log.contains("its repair needs a neighbour")
    });
    assert_eq!(scene.site.run("ip_on a route show 192.0.2.2 proto redirect"), "");
    scene.cut(Cut::Carrier);
    scene.send("h", &scene.listen("b", 0, 9000));
    assert_eq!(scene.repaired(), 0);
}
