//! Arbitration, updates in three steps, failures and restarts.

use std::net::IpAddr;

use fastrand::Rng;
use serde_json::{Value, json};
use sidestep_p4::{Error, Switch};
use sidestep_planner::ir::{LabelAction, PortId, RouterRules};
use tonic::transport::Endpoint;

use crate::bench::{BMV2, Bench, DEVICE_ID, with_bench};
use crate::forwarding::running_p1;
use crate::frames::{Ip, Labels, arriving};
use crate::plans::{self, behind, h1, p1};
use crate::tools::Python;

/// P1, reaching P2 by port 2 rather than port 1.
fn rerouted() -> RouterRules {
    let mut rules = p1();
    let rule = rules.labels.iter_mut().find(|rule| rule.label.get() == 102).unwrap();
    rule.action = LabelAction::Continue([PortId::new(1).unwrap()].into());
    rules
}

/// The ports by which packets for P2 leave: in epoch 0, in epoch 1, and from the host.
fn exits(bench: &Bench) -> [u16; 3] {
    let ip = Ip::udp(h1(), behind(102));
    let labelled = |epoch| Labels::new(&[102], 9).in_epoch(epoch).frame(arriving(1), &ip.bytes());
    [(1, labelled(0)), (1, labelled(1)), (3, ip.frame(arriving(3)))].map(|(port, frame)| {
        bench.send(port, &frame);
        bench.receive().0
    })
}

#[test]
fn staged_rules_reach_hosts_at_commit_and_the_old_epoch_at_settle() {
    with_bench(async |bench| {
        let (mut switch, new) = (running_p1(bench).await, rerouted());
        assert!(switch.stage(&new, 1).await.unwrap() > 0);
        assert_eq!(exits(bench), [1, 2, 1]);
        assert!(switch.holds(&p1()) && !switch.holds(&new) && !switch.is_settled());

        assert_eq!(switch.commit(1).await, Ok(1));
        assert_eq!(exits(bench), [1, 2, 2]);
        let mut switch = bench.connect(DEVICE_ID, 11).await.unwrap();
        assert!(switch.ingress_epoch() == 1 && switch.holds(&new) && !switch.is_settled());

        assert_eq!(switch.install(&new).await, Ok(1));
        assert_eq!(exits(bench), [2, 2, 2]);
        assert!(switch.is_settled());
        // The spare slot still has the old rules, so going back writes no rule.
        assert_eq!(switch.stage(&p1(), 0).await, Ok(1));
        assert_eq!(exits(bench), [1, 2, 2]);
    });
}

#[test]
fn a_second_session_writes_nothing() {
    with_bench(async |bench| {
        for seed in 0..4 {
            let rules = plans::arbitrary(&mut Rng::with_seed(seed));
            let mut first = bench.connect(DEVICE_ID, 2 * seed + 1).await.unwrap();
            assert!(first.install(&rules).await.unwrap() > 0);

            let mut second = bench.connect(DEVICE_ID, 2 * seed + 2).await.unwrap();
            assert!(second.holds(&rules) && second.is_settled());
            assert_eq!(second.stage(&rules, 1).await, Ok(0));
            assert_eq!(second.commit(0).await, Ok(0));
            assert_eq!(second.install(&rules).await, Ok(0));
        }
    });
}

#[test]
fn only_the_highest_election_id_is_served() {
    with_bench(async |bench| {
        let mut first = running_p1(bench).await;
        assert_eq!(bench.connect(DEVICE_ID, 9).await.err(), Some(Error::NotPrimary));
        assert!(matches!(bench.connect(DEVICE_ID + 1, 11).await, Err(Error::Refused(_))));
        assert_eq!(first.commit(1).await, Ok(1));

        let _second = bench.connect(DEVICE_ID, 11).await.unwrap();
        assert_eq!(first.closed().await, Error::NotPrimary);
        assert_eq!(first.commit(0).await, Err(Error::NotPrimary));
    });
}

#[test]
fn a_failed_update_is_named_and_no_packet_meets_it() {
    with_bench(async |bench| {
        let mut switch = running_p1(bench).await;
        switch.stage(&rerouted(), 1).await.unwrap();
        let mut crowded = rerouted();
        let addresses = (0..2100).map(|n| IpAddr::V4((0x0a63_0000 + n).into()));
        crowded.ports[2].host.as_mut().unwrap().addresses.extend(addresses);

        let Err(Error::Updates(failures)) = switch.stage(&crowded, 1).await else {
            panic!("the table of hosts should overflow");
        };
        assert_eq!((failures[0].verb, &*failures[0].table), ("insert", "hosts"));
        assert!(
            failures[0].key.starts_with("slot=0 version=4 destination=0x0a6307"),
            "{failures:?}"
        );
        assert_eq!(exits(bench), [1, 1, 1]);

        switch.stage(&rerouted(), 1).await.unwrap();
        assert_eq!(exits(bench), [1, 2, 1]);
    });
}

#[test]
fn a_restarted_switch_ends_the_session_and_is_filled_again() {
    with_bench(async |bench| {
        let switch = running_p1(bench).await;
        bench.stop();
        assert!(matches!(switch.closed().await, Error::Unreachable(_)));
        let channel = Endpoint::from_shared(bench.address()).unwrap().connect_lazy();
        assert!(matches!(Switch::connect(channel, DEVICE_ID, 1).await, Err(Error::Unreachable(_))));

        bench.start();
        assert!(!bench.connect(DEVICE_ID, 1).await.unwrap().holds(&p1()));
        running_p1(bench).await;
        assert_eq!(exits(bench), [1, 1, 1]);
    });
}

#[test]
fn an_independent_client_reads_back_the_entries() {
    let Some(python) = Python::find(&[BMV2]) else { return };
    with_bench(async |bench| {
        let _primary = running_p1(bench).await;
        let printed = python.run("read_back.py", &[&bench.address(), &DEVICE_ID.to_string()]);
        let rows: Vec<Value> = printed.lines().map(|row| row.parse().unwrap()).collect();
        let label = |label: u32| json!({ "slot": 1, "label": label });
        let by_port_1 = json!({ "ports": 1, "count": 1, "members": 2, "other_exit": 0 });
        for wanted in [
            json!(["label_rules", label(101), "pop", { "other_exit": 0 }]),
            json!(["label_rules", label(102), "continue_on", by_port_1]),
            json!(["ports", { "slot": 1, "port": 3 }, "face", { "faces_router": 0 }]),
            json!(["salt", { "slot": 1 }, "hash_flow", { "sid": 101 }]),
        ] {
            assert!(rows.contains(&wanted), "{wanted} is not in\n{printed}");
        }
        let count = |table: &str| rows.iter().filter(|row| row[0] == table).count();
        assert_eq!(count("label_rules"), p1().labels.len());
        assert_eq!(count("prefixes"), p1().prefixes.len());
        assert!(count("failover") >= p1().failover.len());
    });
}
