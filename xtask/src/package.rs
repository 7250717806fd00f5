//! `cargo xtask package`: builds a .deb.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{output, root, run, target_dir};
use crate::{setup, tasks};

const DOCS: &str = "usr/share/doc/sidestep";
const COPIES: [(&str, &str); 8] = [
    ("packaging/sidestep-agent.service", "usr/lib/systemd/system/sidestep-agent.service"),
    ("packaging/sidestep-controller.service", "usr/lib/systemd/system/sidestep-controller.service"),
    ("packaging/sidestep.default", "etc/default/sidestep"),
    ("packaging/sidestep-alerts.yml", "usr/share/sidestep/sidestep-alerts.yml"),
    ("README.md", "usr/share/doc/sidestep/README.md"),
    ("LICENSE-MIT", "usr/share/doc/sidestep/copyright"),
    ("LICENSE-MIT", "usr/share/doc/sidestep/LICENSE-MIT"),
    ("LICENSE-APACHE", "usr/share/doc/sidestep/LICENSE-APACHE"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/sidestep"),
    ("zsh", "usr/share/zsh/vendor-completions/_sidestep"),
    ("fish", "usr/share/fish/vendor_completions.d/sidestep.fish"),
];

pub(crate) fn build() -> Result<()> {
    setup::tools(&[&[("dpkg-deb", "dpkg"), ("gzip", "gzip")]])?;
    let sidestep = tasks::build_release()?;
    let tree = Tree(target_dir().join("package/tree"));
    if tree.0.exists() {
        fs::remove_dir_all(&tree.0)?;
    }
    tree.put("usr/bin/sidestep", fs::read(&sidestep)?)?;
    for (from, to) in COPIES {
        tree.put(to, fs::read(root().join(from))?)?;
    }
    for folder in ["docs", "examples"] {
        for entry in fs::read_dir(root().join(folder))? {
            let entry = entry?;
            tree.put(
                &format!("{DOCS}/{folder}/{}", entry.file_name().display()),
                fs::read(entry.path())?,
            )?;
        }
    }
    for (shell, to) in COMPLETIONS {
        let script = output(Command::new(&sidestep).args(["completions", shell]));
        tree.put(to, script.context("no completions")? + "\n")?;
    }
    let manual = tree.0.join("usr/share/man/man1");
    fs::create_dir_all(&manual)?;
    run(Command::new(&sidestep).arg("man-pages").arg(&manual))?;
    run(Command::new("gzip").arg("-9nr").arg(&manual))?;

    let architecture = output(Command::new("dpkg").arg("--print-architecture"))
        .context("dpkg gave no architecture")?;
    tree.put("DEBIAN/control", control(&architecture)?)?;
    tree.put("DEBIAN/conffiles", "/etc/default/sidestep\n")?;
    set_modes(&tree.0)?;
    let package = target_dir()
        .join(format!("package/sidestep_{}_{architecture}.deb", env!("CARGO_PKG_VERSION")));
    run(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(&tree.0).arg(&package))
}

fn control(architecture: &str) -> Result<String> {
    // The binary needs the C library that it was built against, or a later one.
    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))
        .context("cannot tell the C library's version")?;
    Ok(format!(
        "Package: sidestep\nVersion: {}\nArchitecture: {architecture}\nMaintainer: The Sidestep developers\n\
         Section: net\nPriority: optional\nDepends: libc6 (>= {}), libgcc-s1\nRecommends: bird2\n\
         Suggests: frr, iperf3, traceroute, tshark\n\
         Description: fast reroute for any Linux router\n \
         Each route holds a backup, and an eBPF program switches to it within\n \
         milliseconds of a failure. An agent protects static routes, OSPF, IS-IS and\n \
         BGP. A controller runs SR-MPLS networks in XDP or on BMv2, and a lab measures\n \
         their recovery.\n",
        env!("CARGO_PKG_VERSION"),
        libc.trim_start_matches("glibc "),
    ))
}

struct Tree(PathBuf);

impl Tree {
    fn put(&self, path: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let path = self.0.join(path);
        path.parent().iter().try_for_each(fs::create_dir_all)?;
        Ok(fs::write(path, bytes)?)
    }
}

/// Gives every file its usual mode, whatever the builder's umask is.
fn set_modes(path: &Path) -> Result<()> {
    let mode = if path.is_dir() || path.ends_with("bin/sidestep") { 0o755 } else { 0o644 };
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    fs::read_dir(path).into_iter().flatten().try_for_each(|entry| set_modes(&entry?.path()))
}
