//! Runs a command as if on one of the lab's machines.

use std::fmt::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use sidestep_planner::topology::{Node, Topology};

use crate::Lab;

/// Makes a node's name one that a resolver accepts.
fn host_name(name: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() || "_.".contains(c) { c } else { '-' };
    name.chars().map(plain).take(63).collect()
}

impl Lab {
    /// A command that sees the node's interfaces, and every node's name in `/etc/hosts`.
    pub fn command_in(&self, node: Node, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        let (namespace, hosts) = (self.namespace(node)?, self.folder.join("hosts"));
        let name = host_name(self.topology.name_of(node));
        let enter = move || {
            const NONE: Option<&str> = None;
            namespace.enter()?;
            unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS)?;
            mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
            mount(Some(&hosts), "/etc/hosts", NONE, MsFlags::MS_BIND, NONE)?;
            // A sysfs shows the interfaces of the namespace that mounted it.
            _ = umount2("/sys", MntFlags::MNT_DETACH);
            _ = mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE);
            Ok(nix::unistd::sethostname(&name)?)
        };
        let mut command = Command::new(program);
        // SAFETY: between fork and exec, `enter` only makes system calls, with paths short enough
        // for nix to copy on the stack.
        unsafe { command.pre_exec(enter) };
        Ok(command)
    }

    pub(crate) fn write_hosts_file(&self) -> Result<()> {
        let mut text = String::from("127.0.0.1 localhost\n::1 localhost\n");
        for (host, addresses) in self.topology.hosts.iter().zip(self.topology.host_addresses()) {
            for address in addresses {
                writeln!(text, "{} {}", address.addr(), host_name(&host.name))?;
            }
        }
        for (id, router) in self.topology.routers.iter().enumerate() {
            for address in Topology::loopbacks(id) {
                writeln!(text, "{address} {}", host_name(&router.name))?;
            }
        }
        let path = self.folder.join("hosts");
        std::fs::write(&path, text)?;
        Ok(std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))?)
    }
}
