//! The tasks that build Sidestep and then run it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::setup;
use crate::shell::{as_root, cargo, is_root, output, run, target_dir};

pub(crate) fn build_release() -> Result<PathBuf> {
    setup::tools(&[setup::BUILD])?;
    run(cargo().args(["build", "--release", "--locked"]))?;
    Ok(target_dir().join("release/sidestep"))
}

/// Becomes the command, so that Ctrl-C and the exit status are its own.
fn hand_over(command: &mut Command) -> Result<()> {
    Err(command.exec()).with_context(|| format!("cannot run {}", command.get_program().display()))
}

pub(crate) fn demo(arguments: &[OsString]) -> Result<()> {
    let sidestep = build_release()?;
    if let Err(error) = setup::tools(&[setup::IGP]) {
        eprintln!("warning: going on without an IGP: {error:#}");
    }
    hand_over(
        as_root(sidestep, "make network namespaces and load XDP")?.arg("demo").args(arguments),
    )
}

pub(crate) fn test(arguments: &[OsString]) -> Result<()> {
    setup::tools(&[setup::BUILD, setup::IGP, setup::NETWORKING, setup::TESTING])?;
    setup::python()?;
    let mut command = cargo();
    command.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
    if !is_root() {
        // Only the test programs run as root, not the compiler.
        run(&mut as_root("true", "run the tests that make namespaces and load XDP")?)?;
        let path = format!("PATH={}", std::env::var("PATH").unwrap_or_default());
        command.arg("--config").arg(format!(
            "target.'cfg(unix)'.runner = ['sudo', '--preserve-env', 'env', {path:?}]"
        ));
    }
    let list = target_dir().join("skipped-tests.txt");
    fs::create_dir_all(target_dir())?;
    fs::write(&list, "").with_context(|| format!("cannot write {}", list.display()))?;
    let outcome = run(command.args(arguments).env("SIDESTEP_SKIPPED", &list));
    eprint!("\n{}", describe_skips(&fs::read_to_string(&list)?));
    outcome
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

pub(crate) fn bench(arguments: &[OsString]) -> Result<()> {
    setup::tools(&[setup::BUILD, setup::IGP, setup::NETWORKING, setup::PEERS])?;
    let locate = "import importlib.resources as r; print(r.files('topohub') / 'data')";
    let python = setup::python()?;
    let data =
        output(Command::new(&python).args(["-c", locate])).context("TopoHub is not installed")?;
    let sidestep = target_dir().join("release/sidestep");
    run(cargo().args([
        "build",
        "--release",
        "--locked",
        "--package",
        "sidestep-cli",
        "--package",
        "sidestep-bench",
    ]))?;
    let mut command =
        as_root(sidestep.with_file_name("sidestep-bench"), "make network namespaces and load XDP")?;
    command.arg("--python").arg(python);
    hand_over(command.arg("--sidestep").arg(sidestep).args(["--topohub", &data]).args(arguments))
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
