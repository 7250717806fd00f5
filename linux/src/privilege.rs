//! What this process is allowed to do.

use std::io;

use anyhow::{Result, bail};

use crate::check;

/// Lets the calling thread pre-empt every ordinary one; a priority of 0 makes it ordinary again.
pub fn make_real_time(priority: i32) -> io::Result<()> {
    // SAFETY: the structure holds only integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = priority;
    let policy =
        if priority > 0 { libc::SCHED_FIFO } else { libc::SCHED_OTHER } | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the pointer is to a live structure, and 0 names the calling thread.
    check(unsafe { libc::sched_setscheduler(0, policy, &parameters) })
}

/// The capabilities that this process lacks, of those needed to load XDP and make namespaces.
pub fn missing_capabilities() -> Vec<&'static str> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let needed = [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW"), (21, "CAP_SYS_ADMIN")];
    needed.into_iter().filter(|(bit, _)| held >> bit & 1 == 0).map(|(_, name)| name).collect()
}

/// `what` completes "... needs root".
pub fn require_root(what: &str) -> Result<()> {
    match &missing_capabilities()[..] {
        [] => Ok(()),
        missing => {
            bail!("{what} needs root: this process lacks {}. Run it with sudo", missing.join(", "))
        }
    }
}
