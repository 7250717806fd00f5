//! Each kind of route that the kernel has is repaired by its own other next hops.

use super::scene::{Cut, FAMILIES, FAR, FLOWS, Scene, TOOLS, address, exits};
use crate::support::guest::needs_link_type;
use crate::support::{eventually, needs};

/// With a cut, flows on the other gateways stay, and those of the dead one are returned.
fn moved_flows(scene: &mut Scene, gateway: usize, cut: Cut) -> Vec<usize> {
    let before = FAMILIES.map(|family| exits(&scene.flows("h", family)));
    let (interface, mut moved) = (format!("up{gateway}"), Vec::new());
    let repaired = scene.total(&interface, "repaired");
    scene.cut(gateway, cut);
    for (family, before) in FAMILIES.into_iter().zip(&before) {
        for (&before, after) in before.iter().zip(exits(&scene.flows("h", family))) {
            assert_eq!(before != after, before == gateway, "{cut:?}: from {before} to {after}");
            moved.extend((before == gateway).then_some(after));
        }
    }
    assert_eq!(scene.total(&interface, "repaired") - repaired, moved.len() as u64);
    scene.mend(gateway, cut);
    assert_eq!(FAMILIES.map(|family| exits(&scene.flows("h", family))), before);
    moved
}

#[test]
fn a_dead_members_flows_go_to_the_others_by_weight_and_no_other_flow_moves() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    scene.ip("route add default nexthop via $1 weight 1 nexthop via $2 weight 10 nexthop via $3 weight 4");
    scene.start_agent("", 6);
    for cut in [Cut::Silent, Cut::Carrier] {
        let moved = moved_flows(&mut scene, 2, cut);
        let share = 100 * moved.iter().filter(|&&gateway| gateway == 3).count() / moved.len();
        assert!((65..=95).contains(&share), "{share}% of {} went to the heavier", moved.len());
    }
    assert_eq!(scene.own_routes(), 0);
}

#[test]
fn so_they_do_with_next_hop_objects_and_ipv4_over_a_link_local_gateway() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    scene.site.run(
        "for n in 1 2 3; do ip_on r nexthop add id $n via fe80::1 dev up$n; done
        ip_on r nexthop add id 9 group 1/2/3",
    );
    scene.start_agent("", 0);
    scene.ip("route add default nhid 9");
    scene.wait_for_next_hops(3);
    assert!(moved_flows(&mut scene, 1, Cut::Silent).len() > FLOWS / 3);
}

#[test]
fn routes_of_higher_metrics_take_over_in_order_and_give_way_again() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    // A single address cannot be diverted, so the programs alone repair IPv6 here.
    for (gateway, metric) in [(1, 10), (3, 30), (2, 20)] {
        let [v4, v6] = FAMILIES.map(|family| address(gateway, family));
        scene.site.run(&format!(
            "ip_on r route add default via {v4} metric {metric}
            ip_on r route add {} via {v6} metric {metric}",
            FAR[1]
        ));
    }
    scene.start_agent("", 6);
    for [first, second] in [[Cut::Silent, Cut::Carrier], [Cut::Carrier, Cut::Silent]] {
        let repaired = scene.total("up1", "repaired");
        scene.cut(1, first);
        scene.expect_exit(2);
        assert_eq!(scene.total("up1", "repaired") - repaired, 2 * FLOWS as u64);
        scene.cut(2, second);
        scene.expect_exit(3);
        assert_eq!(FAMILIES.map(|it| exits(&scene.flows("r", it))), [[3; FLOWS]; 2]);
        scene.mend(2, second);
        scene.mend(1, first);
        eventually("the diversion has gone", || scene.own_routes() == 0);
        scene.expect_exit(1);
    }
}

#[test]
fn two_gateways_on_one_lan_stand_in_for_each_other() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    scene.site.run(
        "ip_on r link add lan0 up type bridge mcast_snooping 0
        for n in 1 2; do
            ip_on r address flush dev up$n; ip_on r link set up$n master lan0
            ip_on g$n address delete fe80::1/64 dev wan
            up r lan0 1500 10.0.$n.2/24 fd00:$n::2/64
        done",
    );
    scene.ip("route add default nexthop via $1 nexthop via $2");
    scene.start_agent("", 4);
    scene.drop_at(1, "drop");
    eventually("only that gateway is dead", || {
        let ports = scene.site.ports("r").into_iter();
        let dead = ports.filter(|port| port["state"] == "probes unanswered");
        let mut names: Vec<_> =
            dead.map(|port| port["name"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names == ["lan0/10.0.1.1", "lan0/fd00:1::1"]
    });
    scene.expect_exit(2);
    assert!(scene.total("lan0", "repaired") > 0);
}

/// The main table has gateway 1 too, with another backup.
fn expect_own_backup_in_table_7(scene: &mut Scene) {
    for table in [7, 254] {
        let backup = if table == 7 { "$3 dev up3" } else { "$2 dev up2" };
        scene.ip(&format!("route add default via $1 dev up1 onlink metric 10 table {table}"));
        scene.ip(&format!("route add default via {backup} onlink metric 20 table {table}"));
    }
    scene.start_agent("", 6);
    scene.cut(1, Cut::Silent);
    scene.expect_exit(3);
    // The kernel would use a diversion, and without those, the programs must find the table.
    for (far, family) in FAR.into_iter().zip(FAMILIES) {
        for (gateway, metric) in [(1, 10), (3, 20)] {
            let via = address(gateway, family);
            scene.site.run(&format!(
                "ip_on r route add {far} via {via} dev up{gateway} metric {metric} table 7"
            ));
        }
    }
    let repaired = scene.total("up1", "repaired");
    eventually("the new routes are known", || {
        FAMILIES
            .iter()
            .all(|&it| !scene.try_flows("h", it, std::time::Duration::from_secs(1)).contains(&None))
    });
    scene.expect_exit(3);
    assert!(scene.total("up1", "repaired") >= repaired + 2 * FLOWS as u64);
}

#[test]
fn a_route_in_the_table_of_a_rule_has_that_tables_backup() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    scene.ip("rule add iif lan table 7");
    expect_own_backup_in_table_7(&mut scene);
    assert_eq!(FAMILIES.map(|it| exits(&scene.flows("r", it))), [[2; FLOWS]; 2]);
}

#[test]
fn so_has_one_in_a_vrf() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let Some(()) = needs_link_type("vrf") else { return };
    let mut scene = Scene::new();
    scene.site.run(
        "on r sysctl -qw net.ipv6.conf.all.keep_addr_on_down=1
        ip_on r link add red up type vrf table 7
        for port in lan up1 up3; do ip_on r link set $port master red; done",
    );
    expect_own_backup_in_table_7(&mut scene);
}
