//! `cargo xtask test`: runs the tests on this machine, as root.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::releases::RELEASES;
use crate::setup;
use crate::shell::{as_root, cargo, is_root, output, run, target_dir};

/// Cargo's name for the test program of `tests/`.
pub(crate) const END_TO_END: &str = "end_to_end";
/// Always the whole workspace, so that every run shares its compiled files with the others.
const CARGO_TEST: [&str; 3] = ["test", "--workspace", "--locked"];

pub(crate) fn test(arguments: &[OsString]) -> Result<()> {
    set_up()?;
    let runs_upgrades = runs_upgrades(arguments)?;
    let mut releases = Vec::new();
    for release in RELEASES.iter().filter(|it| std::env::var_os(it.variable).is_none()) {
        if runs_upgrades {
            release.build()?;
        }
        releases.extend(release.binary().exists().then(|| (release.variable, release.binary())));
    }
    run_and_list_skips(command()?.args(arguments).envs(releases))
}

/// A run of a few other tests need not wait for the releases to compile.
fn runs_upgrades(arguments: &[OsString]) -> Result<bool> {
    let filter = arguments.first().and_then(|it| it.to_str()).filter(|it| !it.starts_with('-'));
    let Some(filter) = filter else { return Ok(true) };
    Ok(end_to_end_tests("upgrade::")?.iter().any(|test| test.contains(filter)))
}

pub(crate) fn set_up() -> Result<()> {
    setup::tools(&[setup::BUILD, setup::IGP, setup::NETWORKING, setup::TESTING])?;
    setup::python().map(drop)
}

/// The full names of the tests in a module of `tests/`.
pub(crate) fn end_to_end_tests(module: &str) -> Result<Vec<String>> {
    // A build of its own shows the compiler's progress and errors, which the listing would not.
    run(cargo().args(CARGO_TEST).args(["--test", END_TO_END, "--no-run"]))?;
    let listing = output(cargo().args(CARGO_TEST).args(["--test", END_TO_END, "--", "--list"]));
    let listing = listing.context("cannot list the tests")?;
    let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
    Ok(names.filter(|name| name.starts_with(module)).map(Into::into).collect())
}

/// A `cargo test` in which only the test programs run as root, not the compiler.
pub(crate) fn command() -> Result<Command> {
    let mut command = cargo();
    command.args(CARGO_TEST).arg("--no-fail-fast");
    if !is_root() {
        run(&mut as_root("true", "run the tests that make namespaces and load XDP")?)?;
        let path = format!("PATH={}", std::env::var("PATH").unwrap_or_default());
        command.arg("--config").arg(format!(
            "target.'cfg(unix)'.runner = ['sudo', '--preserve-env', 'env', {path:?}]"
        ));
    }
    Ok(command)
}

pub(crate) fn run_and_list_skips(command: &mut Command) -> Result<()> {
    let list = target_dir().join("skipped-tests.txt");
    fs::create_dir_all(target_dir())?;
    fs::write(&list, "").with_context(|| format!("cannot write {}", list.display()))?;
    // The long list would push a failure's message off the screen.
    run(command.env("SIDESTEP_SKIPPED", &list))?;
    eprint!("\n{}", describe_skips(&fs::read_to_string(&list)?));
    Ok(())
}

/// `list` has a line for each test that was skipped: its name, a colon and the reason.
fn describe_skips(list: &str) -> String {
    let mut by_reason = BTreeMap::<_, BTreeSet<_>>::new();
    for (test, reason) in list.lines().filter_map(|line| line.split_once(": ")) {
        by_reason.entry(reason).or_default().insert(test);
    }
    if by_reason.is_empty() {
        return "No test was skipped.\n".into();
    }
    let mut text = String::new();
    for (reason, tests) in by_reason {
        text += &format!("Skipped, because {reason}:\n");
        text.extend(tests.iter().map(|test| format!("  {test}\n")));
    }
    text + "To make a skip a failure, set SIDESTEP_REQUIRE to names such as bmv2,bird, or to all.\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipped_tests_are_listed_by_their_reason() {
        let text =
            describe_skips("b::two: it needs bird\nc: it needs root\na::one: it needs bird\n");
        let wanted = "Skipped, because it needs bird:\n  a::one\n  b::two\n\
                      Skipped, because it needs root:\n  c\n";
        assert!(text.starts_with(wanted), "{text}");
        assert_eq!(describe_skips(""), "No test was skipped.\n");
    }
}
