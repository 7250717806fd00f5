//! The agent's flags, the router's own settings, and what the agent changes and puts back.

use super::traffic::{Family, receive};
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, PLAIN_LAN, ROUTERS, Triangle, needs_tools};
use crate::support::eventually;
use crate::support::guest::needs_cable;

#[test]
fn generic_mode_can_be_forced() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("--generic-xdp");
    triangle.expect_hosts_to_talk_across_a_cut();
    triangle.expect_modes(["generic", "generic", "kernel"]);
}

#[test]
fn host_traffic_can_be_made_to_pass_nftables() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.start_routers("--hosts-via-kernel");
    triangle.expect_hosts_to_talk_across_a_cut();
    triangle.expect_modes(["driver", "driver", "kernel"]);

    triangle.run(
        "on a nft add table inet test
        on a nft add chain inet test forward '{ type filter hook forward priority 0; }'",
    );
    for family in Family::BOTH {
        for (direction, from, to) in [("iifname", HOST_A, HOST_B), ("oifname", HOST_B, HOST_A)] {
            triangle.run(&format!(
                "on a nft flush chain inet test forward
                on a nft add rule inet test forward {direction} lan counter drop"
            ));
            let [sender, receiver] = [from, to].map(|host| host.udp_socket(&triangle, family));
            eventually(&format!("the rule on {direction} counts {family:?}"), || {
                sender.send_to(b"forbidden", receiver.local_addr().unwrap()).unwrap();
                assert_eq!(receive(&receiver), None);
                !triangle.run("on a nft list ruleset").contains("packets 0 ")
            });
        }
    }
}

#[test]
fn a_router_may_have_thousands_of_addresses() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    // The last lies in a far prefix, so it is reached only if the program knows it for local.
    triangle.run(
        "for high in $(seq 0 20); do
            for low in $(seq 1 200); do echo address add 10.50.$high.$low/32 dev lo; done
        done | ip_on a -batch -
        ip_on a address add 10.20.0.99/32 dev to-c",
    );
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    triangle.run("on ha ping -n -c1 -w10 10.20.0.99");
}

#[test]
fn a_strict_rp_filter_on_all_is_kept_and_stops_nothing() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(NATIVE_LAN);
    triangle.run(
        "for router in a b c; do
            on $router sh -ec 'cd /proc/sys/net/ipv4/conf
                for setting in */rp_filter; do echo 0 > $setting; done
                echo 1 > all/rp_filter'
        done",
    );
    triangle.start_routers("");
    triangle.expect_hosts_to_talk_across_a_cut();
    let read = "cd /proc/sys/net/ipv4/conf; cat all/rp_filter lan/rp_filter to-c/rp_filter";
    for router in ["a", "b"] {
        assert_eq!(triangle.run(&format!("on {router} sh -c '{read}'")), "1\n0\n0\n");
    }
}

/// Everything on `a` that an agent might change.
fn configuration(triangle: &Triangle) -> String {
    triangle.run(
        "ip_on a -details address
        for family in -4 -6; do ip_on a $family rule; ip_on a $family route show table all; done
        for interface in lan to-b to-c; do on a ethtool -k $interface; done
        on a sh -c 'cd /proc/sys/net; grep . ipv4/conf/*/rp_filter ipv[46]/conf/*/forwarding'",
    )
}

fn expect_detach_to_undo_everything(mut triangle: Triangle, agent_flags: &str) {
    // Link-local addresses and their routes come only with the carrier.
    eventually("the links have settled", || {
        let settled = triangle.run("ip_on a -6 -oneline address show scope link -tentative");
        settled.lines().count() == 3
    });
    let before = configuration(&triangle);
    triangle.start_routers(agent_flags);
    assert_ne!(configuration(&triangle), before);
    assert!(triangle.log("a").contains("changed"), "{}", triangle.log("a"));

    // An agent must also undo what the one before it changed.
    triangle.start("a", &format!("agent --state-dir a {agent_flags}"));
    triangle.wait_for("a", "to-b", "up");
    // A program on a veth also changes the offloads of its peer, so the neighbours' must go too.
    for router in ROUTERS {
        triangle.kill(router);
        triangle.run(&format!("on {router} sidestep agent --state-dir {router} --detach"));
    }

    let after = configuration(&triangle);
    let only_in = |text: &str, other: &str| -> Vec<String> {
        text.lines().filter(|line| !other.contains(line)).map(Into::into).collect()
    };
    let (gone, left) = (only_in(&before, &after), only_in(&after, &before));
    assert!(after == before, "gone: {gone:#?}\nleft behind: {left:#?}");
}

#[test]
fn detach_leaves_veths_in_generic_mode_as_they_were() {
    let Some(_turn) = needs_tools() else { return };
    expect_detach_to_undo_everything(Triangle::with_lan(PLAIN_LAN), "--generic-xdp");
}

#[test]
fn detach_leaves_a_nic_as_it_was() {
    let Some(_turn) = needs_tools() else { return };
    let Some(cable) = needs_cable("e1000") else { return };
    let triangle = Triangle::with_primary(&format!("nics {cable} a to-b b to-a"));
    expect_detach_to_undo_everything(triangle, "");
}
