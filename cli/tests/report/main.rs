//! `sidestep report`, with its page run in headless Chromium.

mod browser;
mod in_use;
#[path = "../support/levels.rs"]
mod levels;
mod several_levels;
#[path = "../../../tests/support/skip.rs"]
mod skip;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

use self::browser::{Browser, is_skipped};

const SIX: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/six.toml");
const CONGESTED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/congested-grid.toml");
const CUT: &[&str] = &["--from", "h1", "--to", "h4", "--link", "P1", "P2"];

/// Policies of each kind, parallel links, uneven metrics, a bridge, an island and bare routers.
const STEERED: &str = r#"
router = [{name="A"}, {name="B"}, {name="C"}, {name="D"}, {name="E"}, {name="F"}, {name="G"},
          {name="H"}, {name="I"}]
link = [{a="A",b="B"}, {a="B",b="A"}, {a="B",b="C"}, {a="C",b="D",metric=9,reverse_metric=2},
        {a="D",b="E"}, {a="E",b="F"}, {a="F",b="A",metric=7}, {a="B",b="E",metric=5},
        {a="C",b="G"}, {a="G",b="D",metric=20}, {a="G",b="H"}]
host = [{name="a",router="A"}, {name="d",router="D"}, {name="f",router="F"}, {name="h",router="H"},
        {name="i",router="I"}]
policy = [{from="A", to="d", path=["A","F","E","B","C","G","D"], repair="next-segment"},
          {from="D", to="a", via=["G","F"]}, {from="F", to="h", avoid=[7]},
          {from="A", to="f", hitless=true}, {from="F", to="d", hitless=true}]
"#;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, text: impl ToString) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, text.to_string()).unwrap();
        path
    }

    fn run(&self, args: &[&str]) -> Output {
        let binary = env!("CARGO_BIN_EXE_sidestep");
        Command::new(binary).args(args).current_dir(&self.0).output().unwrap()
    }

    fn json(&self, args: &[&str]) -> Value {
        let output = self.run(&[args, &["--format", "json"]].concat());
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{args:?}: {output:?}"))
    }

    fn report(&self, name: &str, args: &[&str]) -> String {
        let output = self.run(&[&["report", "-o", name], args].concat());
        assert!(output.status.success(), "{output:?}");
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// What a function body returns when it runs in the page.
    fn evaluate(&self, page: &str, body: &str) -> Value {
        Browser::open(&self.write("test.html", page), browser::DESKTOP).run(body)
    }
}

fn page_data(page: &str) -> Value {
    let (_, rest) = page.split_once("id=\"data\">").unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

/// Random pairs and failures, each with what `trace` makes of it.
fn traced_cases(folder: &Folder, network: &[&str], data: &Value) -> Vec<(Value, Value)> {
    let list = |name: &str| data[name].as_array().unwrap();
    let (endpoints, hosts) = (list("endpoints"), list("endpoints").len() - list("routers").len());
    let mut random = fastrand::Rng::with_seed(7);
    let case = |index: usize| {
        let among = if index.is_multiple_of(4) { endpoints.len() } else { hosts };
        let [from, to] = [(); 2].map(|()| random.usize(..among));
        let links: Vec<_> =
            (0..random.usize(..4)).map(|_| random.usize(..list("links").len())).collect();
        let router = Some(random.usize(..list("routers").len()))
            .filter(|&router| index.is_multiple_of(3) && endpoints[from]["router"] != router);

        let name = |named: &Value| named["name"].as_str().unwrap().to_owned();
        let mut flags = vec![
            format!("--from={}", name(&endpoints[from])),
            format!("--to={}", name(&endpoints[to])),
        ];
        flags.extend(links.iter().map(|link| format!("--link-id={link}")));
        flags.extend(router.map(|router| format!("--router={}", name(&data["routers"][router]))));
        let flags: Vec<_> = flags.iter().map(String::as_str).collect();
        let mut traced = folder.json(&[&["trace"], network, &flags].concat());
        traced.as_object_mut().unwrap().remove("destination");
        for field in ["shares", "settled_shares"] {
            let in_billionths =
                |fate: &str| (1e9 * traced[field][fate].as_f64().unwrap()).round() as u64;
            traced[field] = json!(["delivered", "dropped", "looping"].map(in_billionths));
        }
        (json!({"from": from, "to": to, "links": links, "routers": router.as_slice()}), traced)
    };
    (0..100).map(case).collect()
}

#[test]
fn the_page_traces_as_the_command_does() {
    if is_skipped() {
        return;
    }
    let folder = Folder::new();
    folder.write("steered.toml", STEERED);
    let networks: [&[&str]; 8] = [
        &["grid:5x5", "--protect=none"],
        &["steered.toml"],
        &["steered.toml", "--max-depth=3", "--no-igp", "--protect=node"],
        &["ring:9"],
        &["ring:6", "--protect=igp"],
        &["grid:4x4", "--protect=node"],
        &[SIX, "--protect=none"],
        &[CONGESTED, "--balance"],
    ];
    let mut seen = String::new();
    for network in networks {
        let page = folder.report("page.html", network);
        let (cases, expected): (Vec<_>, Vec<_>) =
            traced_cases(&folder, network, &page_data(&page)).into_iter().unzip();
        let script = format!(
            "const named = (paths) => paths && paths.map((path) => ({{
               ...path, hops: path.hops.map((hop) => ({{ ...hop, router: routers[hop.router].name }})),
             }}));
             const inBillionths = (shares) => FATES.map((fate) => Math.round(1e9 * shares[fate]));
             return {}.map((each) => {{
               const {{ paths, hasMore, settled, isHitless, shares, settledShares }} = trace(endpoints[each.from], endpoints[each.to], each);
               return {{ paths: named(paths), more_paths: hasMore, settled: named(settled), hitless: isHitless,
                         shares: inBillionths(shares), settled_shares: inBillionths(settledShares) }};
             }});",
            json!(cases)
        );
        let found = folder.evaluate(&page, &script);
        assert!(found.is_array(), "{found}");
        for (index, (case, expected)) in cases.iter().zip(&expected).enumerate() {
            assert_eq!(&found[index], expected, "{network:?} {case}");
        }
        seen += &found.to_string();
    }
    for kind in [
        "\"repair\"",
        "equal_cost",
        "\"igp\"",
        "no_path",
        "\"settled\":[",
        "\"more_paths\":true",
        "\"hitless\":true",
    ] {
        assert!(seen.contains(kind), "no case had {kind}");
    }
}

#[test]
fn clicks_fail_and_restore_links_and_routers() {
    if is_skipped() {
        return;
    }
    let folder = Folder::new();
    let page = folder.report("page.html", &[SIX, "--from", "h1", "--to", "h4"]);
    let script = "
        const labels = () => texts('#repaired-path td:nth-child(2)');
        const seen = [texts('#primary-path td:first-child')];
        click('[data-link=\"0\"]');
        seen.push(labels().slice(0, 1), texts('.chip'));
        click('[data-router=\"2\"]');
        seen.push(texts('#status'));
        click('[data-link=\"0\"]');
        click('[data-router=\"2\"]');
        seen.push(labels());
        byId('search').value = 'p2-p4';
        byId('toggle').click();
        return [...seen, texts('.chip')];";
    let traced = folder.json(&[&["trace", SIX], CUT].concat());
    let stack = traced["paths"][0]["hops"][0]["stack"].as_array().unwrap();
    let first_hop = stack.iter().map(Value::to_string).collect::<String>() + "repair";
    let expected = json!([
        ["P1 → P2", "P2 → P4"],
        [first_hop],
        ["P1 – P2 ✕"],
        ["All flows are dropped. Dropped at P1: no way left."],
        [],
        ["P2 – P4 ✕"]
    ]);
    assert_eq!(folder.evaluate(&page, script), expected);
}

#[test]
fn names_stay_text_and_bridges_are_marked() {
    if is_skipped() {
        return;
    }
    let folder = Folder::new();
    let names = ["</script><img src=x>", "<!--<script>", "\"A\" &amp; 'B'\\", "Zürich 東京"];
    let routers = names.map(|name| format!("{{name={}}}", json!(name))).join(",");
    let link = |[a, b]: [usize; 2]| format!("{{a={},b={}}}", json!(names[a]), json!(names[b]));
    let links = [[0, 1], [1, 2], [2, 0], [2, 3]].map(link).join(",");
    folder.write("<img>.toml", format!("router=[{routers}]\nlink=[{links}]"));
    let svg = folder.report("out.svg", &["<img>.toml"]);
    let script = format!(
        "const drawing = new DOMParser().parseFromString({}, 'image/svg+xml');
         return [
           texts('#to optgroup[label=Routers] option'),
           [...drawing.querySelectorAll('.beside')].map((text) => text.textContent),
           all('img').length, texts('h1'),
           all('#map .unprotected').map((line) => line.parentNode.dataset.link),
           all('#map rect.router').map((shape) => shape.parentNode.dataset.router),
         ];",
        json!(svg).to_string().replace('<', "\\u003c")
    );
    let found = folder.evaluate(&folder.report("page.html", &["<img>.toml"]), &script);
    let sorted = [names[2], names[1], names[0], names[3]];
    assert_eq!(found, json!([sorted, names, 0, ["<img>.toml"], ["3"], ["2"]]));
    assert!(
        folder.report("out.dot", &["<img>.toml"]).contains(r#"label="\"A\" &amp;amp; 'B'\\","#)
    );
}

#[test]
fn measurements_and_loads_are_shown() {
    if is_skipped() {
        return;
    }
    let folder = Folder::new();
    let trial = json!({"sent": 9, "lost": 2, "recovered": true, "outage_us": 20, "arrivals": [[1, -10], [2, 0], [5, 30]]});
    folder.write("demo.json", json!({"measurements": [{"title": "a cut", "trials": [trial]}]}));
    let never = json!({"sent": 9, "lost": 7, "recovered": false, "outage_us": null});
    folder.write("bare.json", json!({"trials": [never], "median_us": null, "max_us": null}));
    let args = [CONGESTED, "--measurement=demo.json", "--measurement=bare.json", "--link-id=0"];
    let script = "
        const seen = [texts('#outage-table td:nth-child(-n+3)'), all('.packet').length];
        all('[type=radio]')[1].click();
        const peaks = ['shortest', 'balanced'].map((method) => most(loadsByLink(method, state.failures)));
        return [...seen, all('.plot').length, texts('#link-loads th').length, peaks.map((peak) => Math.round(peak * 1000))];";
    let case = &folder.json(&["load", CONGESTED])["failures"][0];
    let peaks = ["peak_shortest", "peak_balanced"]
        .map(|key| (case[key].as_f64().unwrap() * 1e3).round() as u64);
    let rows = ["a cut", "1 of 1", "20 µs", "bare.json", "0 of 1", "never recovered"];
    assert_eq!(
        folder.evaluate(&folder.report("page.html", &args), script),
        json!([rows, 4, 0, 4, peaks])
    );
}

#[test]
fn bad_input_is_named_and_writes_nothing() {
    let folder = Folder::new();
    folder.write("cut.json", "{\"trials\": [");
    folder.write("other.json", "{}");
    folder.write("empty.json", "{\"trials\": []}");
    let network = json!({"links": [["P1", "P2"], ["P1", "Q"]]});
    folder.write(
        "ring.json",
        json!({"network": network, "trials": [{"sent": 1, "lost": 1, "recovered": false}]}),
    );
    let cases = [
        (
            "out.html",
            "--measurement=ring.json",
            "ring.json: it is a measurement of another network, which has a link P1-Q",
        ),
        ("out.html", "--measurement=cut.json", "cut.json: EOF"),
        ("out.html", "--measurement=other.json", "other.json: missing field `trials`"),
        ("out.html", "--measurement=empty.json", "empty.json: it has no trials"),
        ("out.html", "--measurement=absent.json", "absent.json"),
        ("out.svg", "--measurement=other.json", "only the page"),
        ("out.png", "--no-igp", ".html, .svg or .dot"),
        ("out.html", "--router=P9", "no router named"),
    ];
    for (name, flag, cause) in cases {
        let output = folder.run(&["report", SIX, "-o", name, flag]);
        assert_eq!(output.status.code(), Some(2), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
        assert!(!folder.0.path().join(name).exists());
    }
}

#[test]
fn routers_are_drawn_apart_whatever_their_coordinates() {
    let folder = Folder::new();
    folder.write(
        "crowded.toml",
        "router = [{name='A',position=[1,1]}, {name='B',position=[1,1]}, {name='C',position=[9,4]}, {name='D'}]
         link = [{a='A',b='B'}, {a='B',b='C'}, {a='C',b='D'}]",
    );
    folder.write("unplaced.toml", STEERED);
    for network in ["crowded.toml", "unplaced.toml", "grid:5x5"] {
        let data = page_data(&folder.report("page.html", &[network]));
        let routers = data["routers"].as_array().unwrap().iter();
        let points: Vec<_> =
            routers.map(|r| [0, 1].map(|axis| r["point"][axis].as_f64().unwrap())).collect();
        for (index, a) in points.iter().enumerate() {
            assert!(
                points[..index].iter().all(|b| (a[0] - b[0]).hypot(a[1] - b[1]) > 30.0),
                "{points:?}"
            );
        }
    }
}

#[test]
fn the_drawings_show_the_repair_and_the_manuals_is_current() {
    let (folder, args) = (Folder::new(), [&[SIX], CUT].concat());
    assert!(folder.report("six.dot", &args).contains("r0 -> r2 [class=repaired, label=\"10"));
    let manual =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/six-routers.svg"));
    assert!(
        folder.report("six.svg", &args) == manual.unwrap(),
        "run: sidestep report examples/six.toml -o docs/six-routers.svg {}",
        CUT.join(" ")
    );
}
