//! The manual's commands work.

use std::process::Command;

use crate::support::{ROOT, SIDESTEP, needs, needs_alone, run, sidestep};

#[test]
fn the_getting_started_page_runs_as_written() {
    let Some(_turn) = needs_alone(&["ping", "traceroute", "iperf3", "tshark"]) else { return };
    let page = include_str!("../docs/getting-started.md");
    let blocks: Vec<_> =
        page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(blocks.len() >= 4);

    // A user's own lab may have the page's name for it.
    let (folder, lab) = (tempfile::tempdir().unwrap(), format!("test-{}-tour", std::process::id()));
    let script = blocks.concat().replace("sudo ", "").replace(" tour", &format!(" {lab}"));
    let script =
        format!("sidestep() {{ \"$SIDESTEP\" \"$@\"; }}\ncp -r \"$ROOT/examples\" .\n{script}");
    let mut shell = Command::new("sh");
    let ran = run(shell
        .args(["-exc", &script])
        .env("SIDESTEP", SIDESTEP)
        .env("ROOT", ROOT)
        .current_dir(folder.path()));
    let was_left_up = sidestep(&format!("lab down {lab}")).stderr.contains("is removed");
    assert!(ran.ok().contains("Median outage") && !was_left_up);
    assert!(folder.path().join("sidestep-report.html").exists());
}

/// Runs the commands under a page's "Try it in a lab". `lab` is the name that they give it.
fn try_it_in_a_lab(page: &str, lab: &str) {
    let section = page.split("## Try it in a lab").nth(1).unwrap();
    let own = format!("test-{}-{lab}", std::process::id());
    let rename = |word: &str| if word == lab { own.clone() } else { word.to_owned() };
    let commands = section.lines().filter_map(|line| line.strip_prefix("# sidestep "));
    let results: Vec<_> =
        commands.map(|it| sidestep(&Vec::from_iter(it.split(' ').map(rename)).join(" "))).collect();
    let printed: Vec<_> = results.into_iter().map(|result| result.ok()).collect();
    assert!(printed.len() >= 3, "{printed:?}");
}

#[test]
fn the_isis_page_runs_as_written() {
    let Some(_turn) = needs(&["vtysh"]) else { return };
    try_it_in_a_lab(include_str!("../docs/isis.md"), "ring");
}

#[test]
fn the_ospf_page_runs_as_written() {
    let Some(_turn) = needs_alone(&["vtysh", "bird"]) else { return };
    try_it_in_a_lab(include_str!("../docs/ospf.md"), "birds");
}

#[test]
fn the_commands_page_names_every_verb() {
    let page = include_str!("../docs/commands.md");
    for parent in ["", "lab "] {
        let help = sidestep(&format!("{parent}--help")).ok();
        let listed =
            help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap().lines();
        let verbs: Vec<_> = listed
            .filter(|line| !line.starts_with("   "))
            .filter_map(|line| line.split_whitespace().next())
            .collect();
        assert!(verbs.len() > 5);
        for verb in verbs.into_iter().filter(|verb| *verb != "help") {
            assert!(page.contains(&format!("`{parent}{verb}")), "{parent}{verb}");
        }
    }
}
