//! What tests have in a guest of `cargo xtask test --kernels`, and may lack elsewhere.

use std::process::Command;
use std::sync::Mutex;

use super::{run, skip};

/// Emulation is too slow for the default probes.
pub(crate) fn probe_flags() -> &'static str {
    if std::env::var_os("SIDESTEP_GUEST").is_some() { "--probe-interval 200ms" } else { "" }
}

/// The name of an unused pair of NICs with this driver, for `nics` in `wiring.sh`.
/// `None`, with the reason printed, if there is none.
pub(crate) fn needs_cable(driver: &str) -> Option<String> {
    static TAKEN: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut taken = TAKEN.lock().unwrap();
    let cables = std::env::var("SIDESTEP_GUEST_CABLES").unwrap_or_default();
    let mut cables = cables.split_whitespace().map(String::from);
    let Some(cable) = cables.find(|name| name.starts_with(driver) && !taken.contains(name)) else {
        skip(
            &["guest"],
            &format!("a spare pair of {driver} NICs, as `cargo xtask test --kernels` has"),
        );
        return None;
    };
    taken.push(cable.clone());
    Some(cable)
}

/// `None`, with the reason printed, if the kernel cannot make this type of interface.
pub(crate) fn needs_link_type(kind: &str) -> Option<()> {
    let mut trial = Command::new("unshare");
    trial.args(["--net", "ip", "link", "add", "trial", "type", kind]);
    if run(&mut trial).stderr.contains("Unknown device type") {
        skip(
            &["guest"],
            &format!("a kernel with {kind} interfaces, as `cargo xtask test --kernels` has"),
        );
        return None;
    }
    Some(())
}

pub(crate) fn has_kernel_mpls() -> bool {
    std::path::Path::new("/proc/sys/net/mpls").exists()
}

/// `None`, with the reason printed, if the kernel forwards no labels.
pub(crate) fn needs_kernel_mpls() -> Option<()> {
    if !has_kernel_mpls() {
        skip(&["guest"], "a kernel with MPLS, as `cargo xtask test --kernels` has");
        return None;
    }
    Some(())
}

pub(crate) fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.trim().split(['.', '-']).take(2);
    numbers.map(|number| number.parse::<u32>().unwrap()).ge(version)
}
