//! The test programs that run in a guest, and which of their tests.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{cargo, output};

/// Cargo's name for a test program, and those of its modules that depend on the kernel.
const SUITES: [(&str, &[&str]); 2] = [
    ("sidestep_agent", &["xdp::tests::"]),
    (
        "end_to_end",
        &[
            "machine::",
            "interfaces::",
            "frr::repairs::",
            "kernel::routes::",
            "kernel::tunnels::",
            "bgp::exits::so_does_one",
        ],
    ),
];

/// These take minutes under emulation, or two CPUs. Other tests cover what they need of the kernel.
const TOO_SLOW: [&str; 8] = [
    "frr::repairs::a_repair_heeds_the_firewall",
    "frr::repairs::a_repair_with_no_room",
    "frr::repairs::so_they_do_on_an_accelerated_router",
    "xdp::tests::against_interpreter::the_program_does_what_the_interpreter_says",
    "xdp::tests::hitless::copies_that_arrive_on_two_cpus",
    "interfaces::recovering::a_full_disk",
    "interfaces::recovering::a_port_that_loses_one_cpus_frames",
    "interfaces::recovering::with_damaged_or_missing_files",
];

pub(super) struct Suite {
    pub program: PathBuf,
    pub tests: Vec<String>,
}

/// Builds the suites, and keeps the tests whose names contain `filter`.
pub(super) fn build(filter: &str) -> Result<Vec<Suite>> {
    let artifacts = compile()?;
    let mut suites = Vec::new();
    for (name, modules) in SUITES {
        let program = artifacts
            .iter()
            .filter(|artifact| artifact["target"]["name"] == name)
            .find_map(|artifact| artifact["executable"].as_str())
            .with_context(|| format!("cargo built no test program named {name}"))?;
        let mut tests = Vec::new();
        for module in modules {
            tests.extend(list(program, module)?);
        }
        tests.retain(|test| {
            test.contains(filter) && !TOO_SLOW.iter().any(|slow| test.starts_with(slow))
        });
        if !tests.is_empty() {
            suites.push(Suite { program: program.into(), tests });
        }
    }
    Ok(suites)
}

/// Builds the whole workspace, as `cargo xtask test` does, so that the two share every file.
fn compile() -> Result<Vec<Value>> {
    let built = cargo()
        .args(["test", "--workspace", "--locked", "--no-run"])
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(built.status.success(), "cargo failed ({})", built.status);
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter();
    Ok(messages.collect::<Result<_, _>>()?)
}

fn list(program: &str, module: &str) -> Result<Vec<String>> {
    let listing = output(Command::new(program).args(["--list", module])).unwrap_or_default();
    let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
    let tests: Vec<_> = names.filter(|name| name.starts_with(module)).map(Into::into).collect();
    ensure!(!tests.is_empty(), "{program} has no tests in {module}");
    Ok(tests)
}
