//! Lowering against the committed P4Info, which needs no switch.

use serde_json::json;
use sidestep_planner::{Planner, read};

use super::*;
use crate::pipeline;

fn p1() -> RouterRules {
    let six = include_bytes!("../../../examples/six.toml");
    let topology = read::parse("six.toml", six, &read::Options::default()).unwrap().topology;
    Planner::new(&topology).plan().unwrap().routers.remove(0)
}

fn keys(rules: &RouterRules, table: &str) -> Vec<String> {
    let entries = lower(rules, true).unwrap();
    let mut keys: Vec<_> = entries.in_table(table).map(|entry| entry.describe().1).collect();
    keys.sort();
    keys
}

#[test]
fn every_parameter_is_given_and_fits_its_width() {
    let mut rules = p1();
    rules.ladder.igp = true;
    rules.ports[0].switch_port = CONTROL_PORT - 1;
    rules.labels[1].action = LabelAction::Binding(Box::new([Label::MAX; 16][..].into()));
    rules.labels[2].action = LabelAction::Continue([PortId::new(0).unwrap(); 16].into());
    let entries = lower(&rules, false).unwrap();
    for (table, actions) in [
        ("salt", &["hash_flow"][..]),
        ("ladder", &["set_rungs"]),
        ("ports", &["face"]),
        ("depth_limits", &["limit_depth"]),
        ("hosts", &["deliver"]),
        ("prefixes", &["push"]),
        ("label_rules", &["continue_on", "pop", "adjacency", "binding"]),
        ("failover", &["take"]),
    ] {
        for name in actions {
            let action = pipeline::action(name);
            let runs = entries.in_table(table).filter_map(|entry| entry.action.clone()?.action);
            let runs: Vec<_> =
                runs.filter(|run| run.action_id == pipeline::Named::id(action)).collect();
            assert!(!runs.is_empty(), "{name}");
            for run in runs {
                assert_eq!(run.params.len(), action.params.len(), "{name}");
                for (given, declared) in run.params.iter().zip(&action.params) {
                    let bits = 8 * given.value.len() as u32 - given.value[0].leading_zeros();
                    assert!(bits <= declared.bitwidth as u32, "{name}.{}", declared.name);
                }
            }
        }
    }
}

#[test]
fn weights_and_tags_become_ranges_above_the_alternatives_in_order() {
    let mut rules = p1();
    let adjacency = json!({ "label": 50, "action": { "adjacency": { "port": 0, "backup": 1 } } });
    rules.labels = vec![serde_json::from_value(adjacency).unwrap()];
    rules.ports[1].peer.as_mut().unwrap().max_depth = sidestep_planner::Depth::new(3).unwrap();
    rules.failover.truncate(1);
    (rules.failover[0].port, rules.failover[0].label) = (PortId::new(0).unwrap(), Label::MIN);
    rules.failover[0].alternatives = serde_json::from_value(json!([
        { "port": 1, "weight": 1 },
        { "port": 1, "weight": 2, "labels": [20, 16] },
        { "port": 1, "weight": 0, "labels": [20, 21, 22, 16] },
    ]))
    .unwrap();
    let wanted = [
        "choice=2..2 depth=1..2 priority=25",
        "choice=87382..131071 depth=1..2 priority=25",
        "depth=1..2 priority=23",
        "priority=24",
    ];
    let wanted = wanted.map(|rest| format!("slot=1 dead_port=1 label=16 live_ports=4&4 {rest}"));
    assert_eq!(keys(&rules, "failover"), wanted);
}

#[test]
fn a_default_route_omits_its_field_and_spares_the_routers_own_address() {
    let mut rules = p1();
    rules.prefixes =
        serde_json::from_value(json!([{ "prefix": "0.0.0.0/0", "push": [104] }])).unwrap();
    rules.addresses = vec!["192.0.2.1".parse().unwrap()];
    let own = format!("slot=1 version=4 destination=0xc0000201{}/32", "0".repeat(24));
    assert_eq!(keys(&rules, "prefixes"), ["slot=1 version=4", &own]);
}

#[test]
fn what_bmv2_lacks_is_refused_by_name() {
    let refusal = |change: fn(&mut RouterRules)| {
        let mut rules = p1();
        change(&mut rules);
        lower(&rules, false).unwrap_err().to_string()
    };
    assert!(refusal(|rules| rules.ports[0].switch_port = 510).contains("port 510"));
    assert!(refusal(|rules| rules.ports[0].switch_port = 2).contains("two interfaces on port 2"));
    assert!(refusal(|rules| rules.ports.clear()).contains("missing port"));
}
