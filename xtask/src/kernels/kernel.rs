//! One of Debian's kernels, unpacked under `target/` and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::files::fill_once;
use crate::setup;
use crate::shell::{output, run, target_dir, tool};

pub(super) struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// The package's files, with `boot` and `lib/modules` at the top.
    pub folder: PathBuf,
}

impl Kernel {
    /// The kernel that a package such as `linux-image-amd64` stands for. It is downloaded once.
    pub(super) fn fetch(package: &str) -> Result<Self> {
        let folder = target_dir().join("kernels").join(package);
        fill_once(&folder, |partial| {
            // The lists may be absent, or name a version that the mirror has since dropped.
            download(package, partial).or_else(|_| {
                setup::update_package_lists()?;
                download(package, partial)
            })?;
            unpack(partial)
        })?;
        Ok(Self { release: release_in(&folder)?, folder })
    }

    pub(super) fn image(&self) -> PathBuf {
        self.folder.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// The files of these modules and of those they need, in the order to load them.
    pub(super) fn module_files(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = tool("modprobe");
        modprobe.arg("--dirname").arg(&self.folder).args(["--set-version", &self.release]);
        modprobe.args(["--config", "/dev/null", "--show-depends", "--all"]).args(modules);
        let steps = output(&mut modprobe)
            .with_context(|| format!("Linux {} lacks one of {modules:?}", self.release))?;

        let mut files = Vec::new();
        for file in steps.lines().filter_map(|step| step.strip_prefix("insmod ")) {
            let file = PathBuf::from(file.trim_end());
            if !files.contains(&file) {
                files.push(file);
            }
        }
        Ok(files)
    }
}

fn download(package: &str, folder: &Path) -> Result<()> {
    let relations = output(Command::new("apt-cache").env("LC_ALL", "C").args(["depends", package]));
    let relations = relations.unwrap_or_default();
    let image = relations
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: "))
        .with_context(|| format!("apt does not know {package}, which is a package of Debian 12"))?;
    eprintln!("Downloading {image}.");
    run(Command::new("apt-get").args(["-qq", "download", image]).current_dir(folder))
}

/// Replaces the archive in `folder` with its files.
fn unpack(folder: &Path) -> Result<()> {
    let archive = only_entry(folder)?;
    run(Command::new("dpkg-deb").arg("--extract").arg(&archive).arg(folder))?;
    fs::remove_file(archive)?;
    // Newer packages keep their modules under /usr, where kmod does not look.
    if !folder.join("lib").exists() {
        std::os::unix::fs::symlink("usr/lib", folder.join("lib"))?;
    }
    run(tool("depmod").arg("--basedir").arg(folder).arg(release_in(folder)?))
}

fn release_in(folder: &Path) -> Result<String> {
    let modules = only_entry(&folder.join("lib/modules"))?;
    Ok(modules.file_name().unwrap_or_default().to_string_lossy().into_owned())
}

fn only_entry(folder: &Path) -> Result<PathBuf> {
    let entry = fs::read_dir(folder).ok().and_then(|mut entries| entries.next());
    Ok(entry.with_context(|| format!("there is nothing in {}", folder.display()))??.path())
}
