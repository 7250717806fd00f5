//! What a test does when the machine lacks something. Each crate's tests include this file.

use std::fs::OpenOptions;
use std::io::Write;

/// Programs that `SIDESTEP_REQUIRE` also knows by the name of their package.
const ALIASES: [(&str, &str); 2] = [("simple_switch_grpc", "bmv2"), ("vtysh", "frr")];

/// Says that the running test is skipped, or fails it if `SIDESTEP_REQUIRE` names one of its
/// `needs`. `lack` completes "it needs".
pub(crate) fn skip(needs: &[&str], lack: &str) {
    let required = std::env::var("SIDESTEP_REQUIRE").unwrap_or_default();
    let is_required = |name: &str| {
        let is_alias = |need| ALIASES.contains(&(need, name));
        name == "all" || needs.iter().any(|&need| need == name || is_alias(need))
    };
    if let Some(name) = required.split(',').map(str::trim).find(|name| is_required(name)) {
        panic!("SIDESTEP_REQUIRE has {name}, and this test cannot run: it needs {lack}");
    }
    let line = format!("{}: it needs {lack}\n", std::thread::current().name().unwrap_or("a test"));
    // Past the test harness, which would keep the output of a test that passes.
    _ = std::io::stderr().write_all(format!("SKIPPED {line}").as_bytes());
    // `cargo xtask test` ends with this list.
    if let Some(list) = std::env::var_os("SIDESTEP_SKIPPED") {
        OpenOptions::new().append(true).open(list).unwrap().write_all(line.as_bytes()).unwrap();
    }
}
