//! Programs of Debian 13, unpacked into a folder and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::files::{fill_once, write_script};
use crate::setup;
use crate::shell::{output, run};

const SUITE: &str = "trixie";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Unpacks a package unless that has been done. `wrap` then writes its wrappers.
pub(crate) fn unpack_once(
    package: &str,
    folder: PathBuf,
    wrap: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    fill_once(&folder, |partial| {
        unpack(package, partial)?;
        wrap(partial)
    })?;
    Ok(folder)
}

/// Unpacks a package, and all that it needs down to the C library, into `folder/root`.
fn unpack(package: &str, folder: &Path) -> Result<()> {
    eprintln!("Downloading Debian 13's {package}.");
    let state = folder.join("apt");
    for part in ["lists/partial", "archives/partial"] {
        fs::create_dir_all(state.join(part))?;
    }
    let source = format!("deb [signed-by={KEYRING}] {} {SUITE} main\n", mirror()?);
    fs::write(state.join("sources.list"), source)?;
    // To an apt that sees nothing installed, every dependency is missing.
    fs::write(state.join("status"), "")?;
    run(apt(&state).args(["update", "--error-on=any"]))?;
    run(apt(&state).args([
        "install",
        "--download-only",
        "--no-install-recommends",
        "-y",
        package,
    ]))?;

    for entry in fs::read_dir(state.join("archives"))? {
        let file = entry?.path();
        if file.extension().is_some_and(|it| it == "deb") {
            run(Command::new("dpkg-deb").arg("--extract").arg(file).arg(folder.join("root")))?;
        }
    }
    Ok(fs::remove_dir_all(state)?)
}

/// Writes a script in `folder` that becomes an unpacked program, such as `usr/bin/vtysh`, with
/// Debian 13's loader and libraries. `private` is the subfolder that has the package's own
/// libraries.
pub(crate) fn wrap(folder: &Path, program: &Path, private: &str) -> Result<()> {
    let loader = loader(&folder.join("root"))?;
    let libraries = loader.parent().unwrap_or(&loader).display();
    let script = format!(
        r#"#!/bin/sh
root=${{0%/*}}/root
exec "$root/{loader}" --library-path "$root/{libraries}:$root/{libraries}/{private}" \
    "$root/{program}" "$@"
"#,
        loader = loader.display(),
        program = program.display(),
    );
    write_script(&folder.join(program.file_name().unwrap_or_default()), &script)
}

/// The dynamic loader's path within `root`. Its name and its folder depend on the architecture.
fn loader(root: &Path) -> Result<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files = entries(root.join("usr/lib")).flat_map(|entry| entries(entry.path()));
    let loader = files.find(|file| file.file_name().to_string_lossy().starts_with("ld-linux"));
    Ok(loader.context("Debian 13's C library has no loader")?.path().strip_prefix(root)?.into())
}

/// The mirror from which this machine gets Debian.
fn mirror() -> Result<String> {
    let ask = || {
        let mut apt = Command::new("apt-get");
        apt.args(["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"]);
        output(&mut apt)?.lines().next().map(String::from)
    };
    // apt knows a source's origin only once it has its lists.
    let mirror = ask().or_else(|| setup::update_package_lists().ok().and_then(|()| ask()));
    mirror.context("Debian 13's packages come from apt's mirror of Debian, and it has none")
}

/// An apt-get with the machine's proxies and options, and with sources and state of its own.
fn apt(state: &Path) -> Command {
    let mut command = Command::new("apt-get");
    for (option, path) in [
        ("Dir::State", state),
        ("Dir::State::status", &state.join("status")),
        ("Dir::Cache", state),
        ("Dir::Etc::SourceList", &state.join("sources.list")),
        ("Dir::Etc::SourceParts", Path::new("-")),
    ] {
        command.arg("-o").arg(format!("{option}={}", path.display()));
    }
    // The user that apt would download as may be unable to reach the folder.
    command.args(["-qq", "-o", "APT::Sandbox::User=root"]);
    command
}
