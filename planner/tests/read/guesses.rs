//! What a reader leaves out or guesses, it says.

use sidestep_planner::read::{self, Loaded, Options};

use crate::{assert_refused, demands, links, parse};

pub(crate) fn load(name: &str, text: &str) -> Loaded {
    read::parse(name, text.as_bytes(), &Options::default())
        .unwrap_or_else(|error| panic!("{error}"))
}

#[test]
fn an_unused_weight_is_named_with_its_flag() {
    let warnings = |attributes| {
        let gml = format!(
            "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {attributes} ] ]"
        );
        load("g.gml", &gml).warnings.concat()
    };
    assert!(warnings("value 10.0").contains("`--metric attribute:value`"));
    assert!(warnings("ospf_cost 4").contains("`--metric attribute:ospf_cost`"));
    assert!(warnings("metric 5 weight 7").contains("`--metric attribute:weight`"));
    assert_eq!(warnings("metric 5 weight 5 value 3"), "");
}

#[test]
fn a_weight_that_is_not_a_number_is_missing_in_every_format() {
    for (name, text) in [
        ("g.gml", "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 weight nan ] ]"),
        ("g.dot", "graph { 0 -- 1 [weight=NaN] }"),
        (
            "g.graphml",
            "<graphml><graph><node id='0'/><node id='1'/><edge source='0' target='1'><data key='weight'>nan</data></edge></graph></graphml>",
        ),
    ] {
        assert_eq!(links(&load(name, text).topology), ["0 1 1 1"], "{name}");
    }
}

#[test]
fn demands_beside_the_nodes_are_read() {
    let json = r#"{"nodes": [{"id": "A"}, {"id": "B"}],
        "links": [{"source": "A", "target": "B", "pre_installed_capacity": 40}],
        "demands": [{"source": "B", "target": "A", "demand_value": 7}, {"odd": 1}]}"#;
    let Loaded { topology, warnings, .. } = load("g.json", json);
    assert_eq!([links(&topology), demands(&topology)], [["A B 1 1 40M"], ["B A 7M"]]);
    assert!(warnings[0].contains("--demands"), "{warnings:?}");
}

#[test]
fn a_file_of_another_kind_is_told_so() {
    for (name, text, wanted) in [
        ("p.gns3", r#"{"topology": {"nodes": [{"node_id": "1"}]}}"#, "GNS3"),
        ("topology.yml", "nodes: [r1, r2]\nlinks: [r1-r2]", "clab.yml"),
        ("map", "7 @Bern,+CH (1) -> <8> =r7.example r0", "Sidestep reads TOML"),
        ("n.toml", "router = [{ name = 'A', overload = true }]", "`transit = false`"),
    ] {
        assert_refused(parse(name, text), wanted);
    }
}

#[test]
fn containerlab_servers_carry_no_transit_and_links_keep_their_addresses() {
    let yaml = "topology:
  defaults: {kind: linux}
  nodes: {r1: {image: frr}, r2: {image: frr}, db: {}, grafana: {}}
  links:
    - {endpoints: ['r1:eth1', 'r2:eth1'], ipv4: [198.51.100.0/31, 198.51.100.1/31]}
    - endpoints: [{node: db, interface: eth1}, {node: r1, interface: eth2, ipv6: '2001:db8::1/64'}]
    - endpoints: ['db:eth2', 'r2:eth2']";
    let Loaded { topology, warnings, .. } = load("lab.yml", yaml);
    let routers: Vec<_> =
        topology.routers.iter().map(|router| (&*router.name, router.no_transit)).collect();
    assert_eq!(routers, [("r1", false), ("r2", false), ("db", true)]);
    let addresses = topology
        .links
        .iter()
        .flat_map(|link| &link.ends)
        .filter_map(|end| Some(end.address?.to_string()));
    assert_eq!(addresses.collect::<Vec<_>>(), ["198.51.100.0", "198.51.100.1", "2001:db8::1"]);
    assert!(warnings[0].contains("\"db\"") && warnings[1].contains("\"grafana\""), "{warnings:?}");
}

#[test]
fn a_square_skips_a_column_of_remarks_and_blames_a_heading_in_the_wrong_case() {
    let read = |csv: &str| crate::demands::read(csv);
    assert!(read("Mbit/s,Bern,Basel,Notes\nBern,,4,checked\nBasel,5,,").is_ok());
    assert_refused(read("Mbit/s,Bern,Basle\nBern,,4"), "unknown router or host \"Basle\"");
    assert_refused(
        read("Mbit/s,BERN,BASEL\nBern,,4\nBasel,5,"),
        ":1:8: unknown router or host \"BERN\"; did you mean",
    );
}

#[test]
fn a_table_has_its_ends_and_both_metrics_found_among_other_columns() {
    for (text, wanted) in [
        ("Hostname,Interface,Neighbor,Neighbor Interface,Metric\nA,Gi0,B,Gi1,7", "A B 7 7"),
        ("id,source_port,source_host,dest_host,cost\n1,2,A,B,7", "A B 7 7"),
        ("A-End,Z-End,Metric Z-A,Metric A-Z\nA,B,9,7", "A B 7 9"),
        ("from,to,metric,reverse metric\nA,B,7,9", "A B 7 9"),
    ] {
        let Loaded { topology, warnings, .. } = load("t.csv", text);
        assert_eq!((links(&topology), warnings), (vec![wanted.into()], vec![]), "{text}");
    }
}

#[test]
fn what_a_table_leaves_out_or_has_to_guess_is_said() {
    for (text, wanted, warning) in [
        ("Link ID,Left,Right,cost\n1,A,B,7", "A B 7 7", "\"Left\" and \"Right\" are taken"),
        ("Von;Nach;Kosten\nA;B;7", "A B 7 7", "the first row is skipped"),
        ("a,b,Monthly cost,IGP metric\nA,B,900,7", "A B 7 7", "'attribute:Monthly cost'"),
        ("from,to,rate (Mbit/s)\nA,B,50", "A B 1 1", "`--demands`"),
        ("from,to,delay\nA,B,5ms", "A B 1 1", "\"delay\" is ignored"),
        ("A,B,7\nB,A,9\nB,C,1", "A B 7 9,B C 1 1", "one-way edges"),
        ("A,B\nB,A\nB,C\nC,D", "A B 1 1,B A 1 1,B C 1 1,C D 1 1", "kept as parallel links"),
        ("A,B\nC,D", "A B 1 1,C D 1 1", "no path joins: 4, the first \"A\" and \"C\""),
    ] {
        let Loaded { topology, warnings, .. } = load("t.csv", text);
        assert_eq!(links(&topology).join(","), wanted, "{text}");
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{warnings:?}");
    }
    assert_refused(parse("t.csv", "name,age,city\nBo,33,Oslo"), "headings such as from");
    assert_refused(parse("t.csv", "A;B;10\nB;C;1.000"), ":2:5: the mark in");
}

#[test]
fn a_pyntm_table_with_no_headings_keeps_its_first_row() {
    let text = "INTERFACES_TABLE\nA,B,x,4,100\nB,A,y,5,100\n\nDEMANDS_TABLE\nA,B,50,first";
    let topology = load("model.csv", text).topology;
    assert_eq!([links(&topology), demands(&topology)], [["A B 4 5 100M"], ["A B 50M"]]);
}

#[test]
fn a_pyntm_model_may_have_been_through_a_spreadsheet() {
    let rows = ["INTERFACES_TABLE,,,,", "A,B,x,4,100", ",,,,", "DEMANDS_TABLE,,,,", "A,B,50,d,"];
    for (separator, quote) in [(";", ""), (",", "\""), ("\t", "\"")] {
        let between = format!("{quote}{separator}{quote}");
        let text = rows.map(|row| format!("{quote}{}{quote}\n", row.replace(',', &between)));
        let topology = load("model.csv", &text.concat()).topology;
        assert_eq!([links(&topology), demands(&topology)], [["A B 4 4 100M"], ["A B 50M"]]);
    }
}

#[test]
fn containerlab_keeps_metrics_on_a_lan_and_at_one_end_and_the_addresses_of_hosts() {
    let yaml = "topology:
  nodes: {a: {}, b: {}, br: {kind: bridge}, pc: {kind: linux}}
  links:
    - endpoints: [{node: a, interface: e1}, {node: b, interface: e1, vars: {metric: 70}}]
    - {endpoints: ['br:p1', 'a:e2'], vars: {metric: 20}}
    - endpoints: ['b:e2', 'br:p2']
    - {endpoints: ['a:e3', 'pc:e1'], ipv4: [192.0.2.1/24, 192.0.2.9/24]}";
    let topology = load("lab.yml", yaml).topology;
    assert_eq!(links(&topology), ["a b 1 70", "a b 20 1"]);
    assert_eq!(topology.hosts[0].addresses, ["192.0.2.9/24".parse().unwrap()]);
}
