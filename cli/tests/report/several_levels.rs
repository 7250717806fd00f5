//! The page of a database with several levels or areas.

use serde_json::{Value, json};

use crate::browser::is_skipped;
use crate::levels::{level, two_levels};
use crate::{Folder, page_data};

/// Two rings with equal-cost paths, whose repairs need labels. r7 has no SR.
fn two_rings() -> String {
    let area = [(1, 2, 10), (2, 3, 10), (3, 4, 10), (4, 5, 10), (5, 6, 10), (6, 1, 10)];
    level(1, &area, &[1, 2], &[])
        + &level(2, &[(1, 7, 5), (7, 8, 5), (8, 9, 5), (9, 2, 5), (1, 2, 10)], &[], &[7])
}

/// A path as the routers, labels and ways of its hops, and how it ends.
fn in_words(path: &Value) -> String {
    let hop = |hop: &Value| format!("{} {} {}", hop["router"], hop["stack"], hop["way"]);
    let hops = path["hops"].as_array().unwrap().iter().map(hop);
    format!("{:?} {}", hops.collect::<Vec<_>>(), path["outcome"])
}

/// The order of branches is free, and so is the hop at which a loop is given up.
fn gist(traced: &Value) -> (Vec<String>, [u64; 3]) {
    let paths = traced["paths"].as_array().unwrap().iter();
    let mut paths: Vec<_> = paths.filter(|it| it["outcome"] != "loop").map(in_words).collect();
    paths.sort();
    let billionths = |fate: &str| (1e9 * traced["shares"][fate].as_f64().unwrap()).round() as u64;
    (paths, ["delivered", "dropped", "looping"].map(billionths))
}

#[test]
fn the_page_traces_across_levels_as_the_command_does() {
    if is_skipped() {
        return;
    }
    let areas = include_str!("../../../planner/tests/samples/ospfd.txt");
    let (folder, mut random, mut seen) =
        (Folder::new(), fastrand::Rng::with_seed(7), String::new());
    for database in [two_levels(), two_rings(), areas.into()] {
        folder.write("lsdb.txt", database);
        let page = folder.report("page.html", &["lsdb.txt"]);
        let data = page_data(&page);
        let [routers, links] = ["routers", "links"].map(|name| data[name].as_array().unwrap());
        let cases = (0..60).map(|_| {
            let [from, to] = [(); 2].map(|()| random.usize(..routers.len()));
            (from, to, Vec::from_iter((0..random.usize(..3)).map(|_| random.usize(..links.len()))))
        });
        let cases: Vec<_> = cases.collect();
        let script = format!(
            "return {}.map(([from, to, links]) => {{
               const {{ paths, shares }} = trace(endpoints[from], endpoints[to], {{ links, routers: [] }});
               const named = (hop) => ({{ ...hop, router: routers[hop.router].name }});
               return {{ shares, paths: paths.map((path) => ({{ ...path, hops: path.hops.map(named) }})) }};
             }});",
            json!(cases)
        );
        let found = folder.evaluate(&page, &script);
        for (index, (from, to, down)) in cases.iter().enumerate() {
            let [from, to] = [from, to].map(|&it| routers[it]["name"].as_str().unwrap());
            let down: Vec<_> = down.iter().map(|link| format!("--link-id={link}")).collect();
            let mut command = vec!["trace", "lsdb.txt", "--from", from, "--to", to];
            command.extend(down.iter().map(String::as_str));
            assert_eq!(gist(&found[index]), gist(&folder.json(&command)), "{command:?}");
        }
        seen += &found.to_string();
    }
    for kind in [r#""way":"repair""#, "no_rule", r#""delivered":0.5"#, r#""stack":[160"#] {
        assert!(seen.contains(kind), "no case had {kind}");
    }
}

#[test]
fn the_page_shows_the_coverage_and_the_repairs_of_all_levels() {
    if is_skipped() {
        return;
    }
    let folder = Folder::new();
    folder.write("lsdb.txt", two_levels());
    let view = ["lsdb.txt", "--from", "r1", "--to", "r5", "--link", "r1", "r2"];
    let script =
        "return texts('#subtitle, #status, #notes li:first-child, #figures td').join('|');";
    let shown = folder.evaluate(&folder.report("page.html", &view), script);
    for words in [
        "5 routers, 6 links",
        "All flows arrive. The repair begins at r1.",
        "are planned together",
        "r4 – r5|no backup for 4 next hops",
    ] {
        assert!(shown.as_str().unwrap().contains(words), "{shown}");
    }
}
