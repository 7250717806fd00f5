//! `cargo xtask ebpf`: builds the XDP programs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::prebuilt::Prebuilt;
use crate::setup;
use crate::shell::{cargo, find, output, root, run, target_dir};

const OBJECTS: Prebuilt = Prebuilt {
    sources: &["dataplane-ebpf/Cargo.toml", "dataplane-ebpf/src"],
    folder: "dataplane-ebpf/prebuilt",
    outputs: &["protect.o", "router.o", "wire.o"],
};
const TARGET: &str = "bpfel-unknown-none";
const LLVM: &str = "/usr/lib/llvm-22";

pub(crate) fn build() -> Result<()> {
    let mut command = compiler()?;
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let home =
        home.or_else(|| Some(std::env::home_dir()?.join(".cargo"))).context("no home folder")?;
    // Version 3 of the instruction set has 32-bit arithmetic, which saves many shifts.
    let mut flags = vec!["-Ctarget-cpu=v3".to_owned(), "-Clink-arg=--btf".to_owned()];
    // BTF names each source file, so the paths of this machine are taken out.
    flags.push(format!("--remap-path-prefix={}=", root().display()));
    for registry in std::fs::read_dir(home.join("registry/src")).into_iter().flatten().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry.path().display()));
    }
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    command.args(["--package", "sidestep-dataplane-ebpf", "--features", "programs"]);
    run(command
        .args(["--profile", "ebpf", "--target", TARGET, "--target-dir"])
        .arg(target_dir().join("bpf")))?;

    for object in OBJECTS.outputs {
        let built =
            target_dir().join("bpf").join(TARGET).join("ebpf").join(object.trim_end_matches(".o"));
        strip_dwarf(&built, &OBJECTS.path(object))?;
    }
    OBJECTS.record()
}

/// `cargo build`, with nightly and `rust-src` if rustup has them, or else with Debian's BPF target.
fn compiler() -> Result<Command> {
    let components = output(
        Command::new("rustup")
            .args(["+nightly", "component", "list", "--installed"])
            .env("RUSTUP_AUTO_INSTALL", "0"),
    );
    if components.is_some_and(|list| list.lines().any(|name| name.starts_with("rust-src"))) {
        if find("bpf-linker").is_none() {
            run(cargo().args(["install", "bpf-linker", "--locked"]))?;
        }
        let mut command = Command::new("rustup");
        command.current_dir(root()).args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"]);
        return Ok(command);
    }

    setup::packages(&["rustc-web", "libstd-rust-web-dev-bpf", "llvm-22-dev"])?;
    if find("bpf-linker").is_none() {
        let mut path = OsString::from(format!("{LLVM}/bin:"));
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let linker = [
            "install",
            "bpf-linker@^0.13",
            "--locked",
            "--no-default-features",
            "--features",
            "llvm-22",
        ];
        run(cargo().args(linker).env("LLVM_PREFIX", LLVM).env("PATH", path))?;
    }
    let mut command = cargo();
    command.arg("build").env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
    Ok(command)
}

/// BTF is made from DWARF, which is then dead weight.
fn strip_dwarf(from: &Path, to: &Path) -> Result<()> {
    let objcopy = ["llvm-objcopy-22", "llvm-objcopy"].into_iter().find_map(find);
    run(Command::new(objcopy.context("install llvm-objcopy")?)
        .arg("--strip-debug")
        .arg(from)
        .arg(to))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_objects_match_their_sources() {
        OBJECTS.assert_fresh("ebpf");
    }

    #[test]
    fn the_committed_objects_have_btf_and_no_build_paths() {
        for object in OBJECTS.outputs {
            let bytes = std::fs::read(OBJECTS.path(object)).unwrap();
            let text = String::from_utf8_lossy(&bytes);
            assert!(text.contains(".BTF.ext") && !text.contains(".debug_info"), "{object}");
            assert!(
                !text.contains(".cargo") && !text.contains(&*root().to_string_lossy()),
                "{object}"
            );
        }
    }
}
