//! The tasks that build Sidestep and then run it.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{as_root, cargo, output, run, target_dir};
use crate::{setup, trixie};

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
    command.arg("--python").arg(python).arg("--newer-frr").arg(crate::frr::fetch()?);
    command.arg("--xdp-forward").arg(fetch_xdp_forward()?);
    hand_over(command.arg("--sidestep").arg(sidestep).args(["--topohub", &data]).args(arguments))
}

/// Debian 12's xdp-tools has no xdp-forward, so it comes from Debian 13.
fn fetch_xdp_forward() -> Result<PathBuf> {
    let wrap = |folder: &Path| trixie::wrap(folder, Path::new("usr/sbin/xdp-forward"), "bpf");
    let folder = trixie::unpack_once("xdp-tools", target_dir().join("xdp-tools/13"), wrap)?;
    Ok(folder.join("xdp-forward"))
}
