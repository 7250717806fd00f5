use sidestep_planner::read::{self, Options};

use crate::{TOPOLOGIES, assert_refused, demands, links, parse, path, sample, text};

#[test]
fn gml_keeps_parallel_links_and_tidies_the_rest() {
    let loaded = sample("zoo.gml");
    assert_eq!(
        links(&loaded.topology),
        ["Zürich Bern 1 1 10G", "Bern Zürich 1 1 2.5G", "Bern Bern-2 1 1"]
    );
    assert_eq!(loaded.topology.routers[0].position, Some([8.54, 47.37]));
    assert_eq!(
        loaded.warnings,
        ["self-loops dropped: 1, at \"Bern\"", "repeated names given a number: 1, at \"Bern\""]
    );
}

#[test]
fn a_new_name_never_takes_an_existing_one() {
    let gml = "graph [ node [ id 1 label \"&Auml;\" ] node [ id 2 label \"Ä\" ] \
               node [ id 3 label \"Ä-2\" ] ]";
    let names: Vec<_> = parse("g", gml).unwrap().routers.into_iter().map(|r| r.name).collect();
    assert_eq!(names, ["Ä", "Ä-3", "Ä-2"]);
}

#[test]
fn graphml_folds_opposite_edges_and_scales_weights() {
    let loaded = sample("directed.graphml");
    assert_eq!(links(&loaded.topology), ["Zürich Bern 3 8", "Bern Basel 4 4"]);
    assert_eq!(loaded.topology.routers[1].position, Some([30.0, -40.0]));
    assert_eq!(loaded.warnings, ["one-way edges made two-way: 1, at \"Bern\""]);
}

#[test]
fn node_link_json_has_demands_in_megabits() {
    let topology = sample("node-link.json").topology;
    assert_eq!(links(&topology), ["Zürich Bern 1 1", "Bern Basel 1 1"]);
    assert_eq!(demands(&topology), ["Zürich Bern 12.5M", "Basel Zürich 3M"]);
    let tuples = r#"{"nodes": [{"id": [0, 0]}, {"id": [0, 1]}],
                     "links": [{"source": [0, 0], "target": [0, 1], "weight": NaN}]}"#;
    assert_eq!(links(&parse("g", tuples).unwrap()), ["0,0 0,1 1 1"]);
}

#[test]
fn both_sndlib_forms_agree() {
    let topology = sample("sndlib.txt").topology;
    assert_eq!(links(&topology), ["Zürich Bern 1 1 100M", "Bern Basel 1 1 622M"]);
    assert_eq!(demands(&topology), ["Basel Zürich 12.5M"]);
    assert_eq!(sample("sndlib.xml").topology, topology);
    let in_bits = parse("n", text("sndlib.txt").replace("MBITPERSEC", "BITSPERSEC")).unwrap();
    assert_eq!(demands(&in_bits), ["Basel Zürich 12.5"]);
}

#[test]
fn sndlib_links_are_directed_if_each_has_an_opposite() {
    let both_ways = text("sndlib.txt").replace("L2 ( Bern Basel )", "L2 ( Bern Zürich )");
    assert_eq!(links(&parse("n", both_ways).unwrap()), ["Zürich Bern 1 1 100M"]);
}

#[test]
fn rocketfuel_and_repetita_have_a_weight_each_way() {
    let rocketfuel = sample("weights.intra").topology;
    assert_eq!(links(&rocketfuel), ["Zürich,+CH1 Bern,+CH2 5 6", "Bern,+CH2 Basel,+CH3 2 2"]);
    let repetita = sample("repetita.graph").topology;
    assert_eq!(links(&repetita), ["Zürich Bern 10 30 1G", "Bern Basel 7 7 100M"]);
    assert_eq!(demands(&repetita), ["Zürich Basel 1.5M", "Basel Bern 40K"]);
}

#[test]
fn containerlab_clients_become_hosts() {
    let topology = sample("lab.clab.yml").topology;
    assert_eq!(links(&topology), ["r1 r2 1 1", "r3 r1 5 5"]);
    let interfaces = topology.links[1].ends.each_ref().map(|end| end.interface.as_deref());
    assert_eq!(interfaces, [None, Some("eth2")]);
    let [host] = &topology.hosts[..] else { panic!("not one host") };
    assert_eq!((&*host.name, host.router, host.interface.as_deref()), ("client", 0, Some("eth3")));
}

#[test]
fn p4app_gives_ports_and_hosts() {
    let topology = sample("p4app.json").topology;
    assert_eq!(links(&topology), ["s1 s2 5 5 20M", "s2 s3 1 1 10M"]);
    let [h1, h2] = &topology.hosts[..] else { panic!("not two hosts") };
    assert_eq!((h1.addresses[0].to_string(), h1.switch_port), ("192.0.2.5/25".into(), Some(4)));
    assert_eq!((h2.router, h2.switch_port, h2.mac), (2, Some(2), Some([2, 0, 0, 0, 0, 2])));
}

#[test]
fn dot_has_defaults_subgraphs_and_directions() {
    let topology = sample("drawing.dot").topology;
    assert_eq!(
        links(&topology),
        ["Zürich Bern 10 10 1G", "Bern Basel 2 2", "Zürich Basel 7 7", "Zürich St. Gallen 7 7"]
    );
    assert_eq!(topology.routers[0].position, Some([8.5, 47.4]));
    let read = |text| links(&parse("g", text).unwrap());
    assert_eq!(read("digraph{a->b[cost=2] b->a[cost=3]}"), ["a b 2 3"]);
    assert_eq!(read("strict graph\n{ a -- b -- a }"), ["a b 1 1"]);
    assert_eq!(read("graph { ü --\u{a0}b; u\u{308} -- c }"), ["ü b 1 1", "ü c 1 1"]);
}

#[test]
fn a_table_of_links_is_read_by_heading_or_by_position() {
    assert_eq!(
        links(&sample("links.csv").topology),
        ["Zürich Bern 10 10 2.5G", "Bern Basel 20 20 10G"]
    );
    for table in [
        "A, B, 10\nB, C, 5",
        "a,b,metric\nA,B,10\nB,C,5",
        "cost\tfrom\tto\n10\tA\tB\n5\tB\tC",
        "Von;Nach;Weight\nA;B;10\nB;C;5",
        "A,B,10\nB,C,5\nB,A,10\nC,B,5",
    ] {
        assert_eq!(links(&parse("table", table).unwrap()), ["A B 10 10", "B C 5 5"], "{table}");
    }
    assert_eq!(links(&parse("t.csv", "A,B\nB,C,2,1G").unwrap()), ["A B 1 1", "B C 2 2 1G"]);
    let from_excel = "sep=;\nbandwidth (Gbit/s);from;to;cost\n2,5;A;B;10.0";
    assert_eq!(links(&parse("t.csv", from_excel).unwrap()), ["A B 10 10 2.5G"]);
    assert_refused(parse("t.csv", "from,to,metric\nA,B,ten"), "t.csv:2:5: expected a weight");
    assert_refused(parse("t.csv", "from,to\nA,B\nC,"), "t.csv:3:");
}

#[test]
fn pyntm_pairs_interfaces_by_circuit() {
    let topology = sample("model.pyntm.csv").topology;
    assert_eq!(links(&topology), ["Zürich Bern 10 11 100M", "Zürich Bern 20 21 50M"]);
    assert_eq!(demands(&topology), ["Bern Zürich 12M"]);
    assert_eq!(parse("m", text("model.pyntm.csv").replace('\t', ",")), Ok(topology));
}

#[test]
fn errors_in_other_formats_have_lines() {
    for (name, good, bad, wanted) in [
        ("zoo.gml", "target 5", "target 6", ":9:26: unknown node \"6\""),
        ("directed.graphml", ">1.5<", ">0<", ":18:35: expected a weight above zero"),
        ("directed.graphml", "</data></edge>", "</edge>", ":18:"),
        ("node-link.json", "\"id\": 2", "\"id\": 1", ":7:12: repeated node"),
        ("sndlib.txt", "( Basel Z", "( Basle Z", ":15:8: unknown node \"Basle\"; did you mean"),
        ("repetita.graph", "EDGES 4", "EDGES 5", ":7:1: 5 rows are promised"),
        ("weights.intra", " 2.5", "", ":1:1: expected two routers and a weight"),
        ("lab.clab.yml", "r2:eth1", "r9:eth1", ":14:30: unknown node \"r9\""),
        ("lab.clab.yml", "  links:", "{{- if .x }}", ":13:1: this is a Go template"),
        ("p4app.json", "\"port2\": 4", "\"port2\": 1", ":7:7: \"s1\" uses port 1 twice"),
    ] {
        assert_refused(parse(name, text(name).replace(good, bad)), wanted);
    }
    assert_refused(parse("notes.txt", "Dear reader,"), "not a topology in a known format");
}

#[test]
fn the_metric_is_a_choice() {
    let metrics = |name: &str, metric: &str| {
        let mut options = Options::default();
        options.metric = metric.parse().unwrap();
        let links = read::load(&path(name), &options)?.topology.links;
        Ok::<Vec<_>, read::Error>(links.iter().map(|link| link.ends[0].metric.get()).collect())
    };
    assert_eq!(metrics("full.toml", "hops"), Ok(vec![1, 1, 1]));
    assert_eq!(metrics("full.toml", "inverse-capacity"), Ok(vec![4, 10, 1]));
    assert_eq!(metrics("full.toml", "distance"), Ok(vec![95, 95, 69]));
    assert_eq!(metrics("node-link.json", "distance"), Ok(vec![191, 138]));
    assert_eq!(metrics("node-link.json", "attribute:delay"), Ok(vec![3, 2]));
    assert_eq!(metrics("sndlib.xml", "attribute:routing_cost"), Ok(vec![7, 9]));
    assert_eq!(metrics("zoo.gml", "attribute:LinkSpeedRaw"), Ok(vec![100, 25, 100]));
    assert_refused(metrics("node-link.json", "attribute:colour"), "no link has a value");
    assert_refused(metrics("node-link.json", "inverse-capacity"), "no link has a capacity");
    assert_refused("km".parse::<read::MetricSource>(), "is not one of");
}

#[test]
fn a_guessed_encoding_is_a_warning() {
    let loaded = read::parse("a.intra", b"Z\xfcrich Bern 1\nBern Z\xfcrich 1", &Options::default());
    let warning = "\"a.intra\" is not UTF-8, so it was read as Latin-1 (Windows-1252)";
    assert_eq!(loaded.unwrap().warnings, [warning]);
}

#[test]
fn neither_the_name_nor_the_encoding_matters() {
    for name in TOPOLOGIES {
        let unix = text(name);
        let windows = unix.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let variants: [Vec<u8>; 6] = [
            unix.replace('\n', "\r").into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.chars().map(|c| u8::try_from(c).unwrap()).collect(),
        ];
        let wanted = parse(name, &unix).unwrap();
        for (index, bytes) in variants.iter().enumerate() {
            assert_eq!(parse("unnamed", bytes).as_ref(), Ok(&wanted), "{name}, variant {index}");
        }
    }
}
