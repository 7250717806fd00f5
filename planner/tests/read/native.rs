use sidestep_planner::read::to_toml;
use sidestep_planner::topology::{BalanceMethod, Node, Probes, Protection, Route, Target};

use crate::{TOPOLOGIES, assert_refused, demands, links, parse, sample};

/// Two lines, so that what a test adds starts on line 3.
const BASE: &str = "router = [{ name = 'A' }, { name = 'B' }, { name = 'Chur' }]\n\
                    link = [{ a = 'A', b = 'B' }, { a = 'B', b = 'Chur' }]\n";

#[test]
fn every_key_reaches_the_model() {
    let topology = sample("full.toml").topology;
    let settings = &topology.settings;
    assert_eq!((settings.protect, settings.max_depth.get()), (Protection::Srlg, 5));
    assert_eq!(settings.igp, Some(false));
    assert!(!settings.failure_messages && !settings.cut_u_turns);
    assert_eq!(settings.probes, Probes::new(250, 4).ok());
    let b = settings.balance.unwrap();
    assert_eq!((b.method, b.k), (BalanceMethod::Paper, 3));
    assert_eq!([b.gamma, b.tau, b.alpha, b.w], [1.5, 1.1, 0.0, 0.25]);
    let switch = topology.routers[1].switch.as_ref().unwrap();
    assert_eq!((switch.address.as_deref(), switch.device_id), (Some("bern.example:9559"), 7));
    assert_eq!(links(&topology)[..2], ["Zürich Bern 10 20 2.5G", "Bern Zürich 1 1 1G"]);
    let end = &topology.links[0].ends[1];
    assert_eq!((end.address, end.switch_port), ("198.51.100.1".parse().ok(), Some(2)));
    assert_eq!(topology.hosts[0].addresses[0].to_string(), "203.0.113.7/24");
    let [strict, by_id, by_pair] = &topology.policies[..] else { panic!("not three policies") };
    assert!(strict.keep_waypoints && !by_id.keep_waypoints);
    assert_eq!(strict.to, Target::Node(Node::Host(0)));
    assert_eq!(strict.route, Route::Strict(vec![0, 1, 2]));
    assert_eq!((&*by_id.name, by_id.from), ("policy-2", 2));
    assert_eq!(by_pair.route, Route::Loose { via: vec![], avoid: vec![0, 1, 2] });
    assert_eq!(demands(&topology), ["Zürich web 50M"]);
}

#[test]
fn what_is_written_reads_back() {
    for name in TOPOLOGIES {
        let topology = sample(name).topology;
        assert_eq!(parse("again.toml", to_toml(&topology)), Ok(topology), "{name}");
    }
}

#[test]
fn an_error_shows_its_line() {
    let error = parse("net.toml", format!("{BASE}[[host]]\nname = 'h'\nrouter = 'Chru'\n"));
    let wanted = "net.toml:5:10: unknown router \"Chru\"; did you mean \"Chur\"?\n \
                  5 | router = 'Chru'\n   |          ^";
    assert_eq!(error.unwrap_err(), wanted);
}

#[test]
fn policies_may_target_routers_that_will_get_default_hosts() {
    let policies = "policy = [{ from = 'A', to = 'Chur', via = ['B'] },\
                    { from = 'A', to = '10.0.2.0/25', via = [] }]";
    let topology = parse("net.toml", format!("{BASE}{policies}")).unwrap();
    assert_eq!((topology.policies.len(), topology.hosts.len()), (2, 0));
}

#[track_caller]
fn assert_refused_at(line: usize, text: &str, cause: &str) {
    assert_refused(parse("t.toml", text), &format!("t.toml:{line}:"));
    assert_refused(parse("t.toml", text), cause);
}

#[test]
fn bad_routers_are_refused_at_their_line() {
    let first = "[[router]]\nname = 'A'\nsid = 16\nprefixes = ['192.0.2.0/24']\n[[router]]\n";
    let long = format!("name = '{}'", "x".repeat(256));
    for (line, cause) in [
        ("name = 'A'", "repeated name"),
        ("name = ''", "cannot be empty"),
        ("name = \"a\\u001b\"", "control character"),
        (&long, "longer than 255"),
        ("nmae = 'B'", "did you mean \"name\""),
    ] {
        assert_refused_at(6, &format!("{first}{line}"), cause);
    }
    for (line, cause) in [
        ("sid = 16", "repeated SID"),
        ("sid = 15", "from 16 to 1048575"),
        ("sid = '17'", "expected a whole number"),
        ("position = [1, nan]", "expected a number"),
        ("prefixes = [{ prefix = '192.0.2.0/24', metric = -1 }]", "a metric from 0 to"),
        ("prefixes = ['192.0.2.9/24']", "did you mean 192.0.2.0/24"),
        ("interfaces = ['a/b']", "not a Linux interface name"),
        ("interfaces = ['e0', 'e0']", "interface \"e0\" twice"),
        ("agent = 'nowhere'", "HOST:PORT"),
        ("backend = 'bmv3'", "did you mean \"bmv2\""),
    ] {
        assert_refused_at(7, &format!("{first}name = 'B'\n{line}"), cause);
    }
}

#[test]
fn bad_links_are_refused_at_their_line() {
    let first = "router = [{ name = 'A' }, { name = 'B' }]\n\
                 [[link]]\na = 'A'\nb = 'B'\na_port = 1\n[[link]]\na = 'A'\n";
    assert_refused_at(8, &format!("{first}b = 'A'"), "to itself");
    assert_refused_at(6, first, "missing key \"b\"");
    for (line, cause) in [
        ("metric = 0", "a metric must be"),
        ("capacity = '0G'", "above zero"),
        ("capacity = 'fast'", "not a rate"),
        ("a_port = 1", "port 1 twice"),
    ] {
        assert_refused_at(9, &format!("{first}b = 'B'\n{line}"), cause);
    }
    let crowd = "[[link]]\na = 'A'\nb = 'B'\n".repeat(255);
    assert_refused(parse("t.toml", format!("{first}b = 'B'\n{crowd}")), "more than 256 ports");
}

#[test]
fn bad_settings_hosts_and_policies_are_refused_at_their_line() {
    for (line, cause) in [
        ("version = 2", "format version 2"),
        ("network.probe_interval = 5", "with its unit"),
        ("network.probe_interval = '1us'", "from 200"),
        ("balance.tau = 2", "at least tau"),
        ("balance.k = 9", "from 1 to 8"),
        ("host = [{ name = 'B', router = 'A' }]", "already a router"),
        (
            "host = [{ name = 'h', router = 'A', addresses = ['1.1.1.1', '1.1.1.2'] }]",
            "at most one",
        ),
        (
            "host = [{ name = 'g', router = 'A', address = '192.0.2.1' }, \
             { name = 'h', router = 'B', address = '192.0.2.1/30' }]",
            "already belongs to \"g\"",
        ),
        ("demand = [{ from = 'A', to = 'A', rate = 1 }]", "where it starts"),
        ("policy = [{ from = 'A', to = 'B' }]", "needs path, via or avoid"),
        ("policy = [{ from = 'A', to = 'A', via = [] }]", "its own egress"),
        ("policy = [{ from = 'A', to = '192.0.2.0/24', via = [] }]", "no router has"),
        ("policy = [{ from = 'A', to = 'B', path = ['Chur', 'B'] }]", "must start at"),
        ("policy = [{ from = 'A', to = 'Chur', path = ['A', 'B'] }]", "must end at"),
        ("policy = [{ from = 'A', to = 'Chur', path = ['A', 'Chur'] }]", "no link joins"),
        ("policy = [{ from = 'A', to = 'B', avoid = [2] }]", "no link 2"),
        ("policy = [{ from = 'A', to = 'B', avoid = ['A', 'B'] }]", "its two routers"),
        (
            "policy = [{ from = 'A', to = '10.0.2.0/24', via = [] }, \
             { from = 'A', to = 'B', via = [] }]",
            "already steers",
        ),
    ] {
        assert_refused_at(3, &format!("{BASE}{line}"), cause);
    }
    assert_refused(parse("t.toml", ""), "no routers");
}

#[test]
fn a_prefix_may_not_clash_with_an_automatic_block() {
    let text = "host = [{ name = 'h', router = 'A' }]\n\
                router = [{ name = 'A' }, { name = 'B', prefixes = ['10.0.1.2/32', '10.0.1.0/24'] }]";
    assert_refused_at(2, text, "automatic host addresses");
}

#[test]
fn many_prefixes_and_policies_load() {
    let prefix = |n: u32| format!("'2001:db8:{:x}:{:x}::/64'", n >> 16, n & 0xffff);
    let prefixes: Vec<_> = (0..100_000).map(prefix).collect();
    let mut text = format!(
        "router = [{{ name = 'A' }}, {{ name = 'B', prefixes = [{}] }}]\n",
        prefixes.join(",")
    );
    for prefix in &prefixes[..10_000] {
        text += &format!("[[policy]]\nfrom = 'A'\nto = {prefix}\nvia = []\n");
    }
    let topology = parse("t.toml", text).unwrap();
    assert_eq!((topology.routers[1].prefixes.len(), topology.policies.len()), (100_000, 10_000));
}
