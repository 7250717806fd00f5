//! What a guest boots into: busybox, the modules that reach this machine's files, and our scripts.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::kernel::Kernel;
use super::qemu::Cable;
use super::suites::Suite;
use crate::files::write_script;
use crate::shell::{root, run, target_dir};

const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];

pub(super) fn build(kernel: &Kernel, suites: &[Suite]) -> Result<PathBuf> {
    let tree = kernel.folder.join("initramfs");
    _ = fs::remove_dir_all(&tree);
    for folder in ["bin", "modules", "guest"] {
        fs::create_dir_all(tree.join(folder))?;
    }

    fs::copy("/bin/busybox", tree.join("bin/busybox"))?;
    for (order, module) in kernel.module_files(&BOOT_MODULES)?.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        fs::copy(module, tree.join(format!("modules/{order:02}-{name}")))?;
    }
    write_script(&tree.join("init"), include_str!("init.sh"))?;
    write_script(&tree.join("guest/tests.sh"), include_str!("tests.sh"))?;
    fs::write(tree.join("guest/settings.sh"), settings(kernel, suites)?)?;

    let pack = "find . | /bin/busybox cpio -o -H newc > ../initramfs.cpio";
    run(Command::new("sh").args(["-c", pack]).current_dir(&tree))?;
    Ok(kernel.folder.join("initramfs.cpio"))
}

/// All that the scripts need to know of this run.
fn settings(kernel: &Kernel, suites: &[Suite]) -> Result<String> {
    let mut script = String::new();
    writeln!(script, "checkout={}", quoted(root()))?;
    writeln!(script, "target={}", quoted(&target_dir()))?;
    writeln!(script, "kernel={}", quoted(&kernel.folder))?;

    writeln!(script, "name_cables() {{")?;
    for cable in Cable::all() {
        let [(a, a_mac), (b, b_mac)] = cable.ends();
        writeln!(script, "    cable {} {a} {a_mac} {b} {b_mac}", cable.name())?;
    }
    writeln!(script, "}}")?;

    writeln!(script, "run_suites() {{")?;
    for Suite { program, tests } in suites {
        writeln!(script, "    suite {} {}", quoted(program), tests.join(" "))?;
    }
    writeln!(script, "}}")?;
    Ok(script)
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}
