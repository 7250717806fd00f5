//! xdp-forward, from xdp-tools: the XDP router that asks the kernel's table about each packet.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sidestep_agent::rig::Rig;
use sidestep_linux::{Netlink, XdpMode};

/// Leaves it on the `entry` port alone, from which it forwards to the `exits`.
pub(super) fn load(program: &Path, fib_mode: &str, entry: u32, exits: [u32; 2]) -> Result<()> {
    let interfaces = [entry, exits[0], exits[1]].map(|port| format!("eth{port}"));
    // It needs a BPF file system, and its pins go with this mount.
    let script = r#"mount -t bpf bpf /sys/fs/bpf && exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script, "sh"]).arg(program);
    command
        .args(["load", "--fib-mode", fib_mode])
        .args(interfaces)
        .env("LIBXDP_SKIP_DISPATCHER", "1");
    let ran = command.output().context("cannot run unshare")?;
    ensure!(ran.status.success(), "xdp-forward: {}", String::from_utf8_lossy(&ran.stderr));
    let netlink = Netlink::open()?;
    for port in exits {
        netlink.set_xdp(Rig::ifindex(port), None, XdpMode::Driver, true)?;
    }
    Ok(())
}
