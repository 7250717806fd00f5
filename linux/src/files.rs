//! The kernel's own file systems.

use std::path::Path;

use anyhow::Context;
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

/// A number below `/proc/sys/net`, in the namespace of the calling thread.
pub fn read_sysctl(name: &str) -> Option<i64> {
    std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}

/// Sets a value below `/proc/sys/net`, in the namespace of the calling thread.
pub fn sysctl(name: &str, value: &str) -> anyhow::Result<()> {
    std::fs::write(format!("/proc/sys/net/{name}"), value)
        .with_context(|| format!("cannot set net/{name}"))
}

/// Makes `folder` a place where programs and maps can be pinned.
pub fn mount_bpffs(folder: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder)
        .with_context(|| format!("cannot create {}", folder.display()))?;
    if statfs(folder)?.filesystem_type() != BPF_FS_MAGIC {
        mount(Some("bpf"), folder, Some("bpf"), MsFlags::empty(), Some("mode=0700"))
            .with_context(|| format!("cannot mount a BPF file system on {}", folder.display()))?;
    }
    Ok(())
}
