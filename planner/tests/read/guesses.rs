//! What a reader leaves out or guesses, it says.

use sidestep_planner::read::{self, Loaded, Options};

use crate::{assert_refused, demands, links, parse};

fn load(name: &str, text: &str) -> Loaded {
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
