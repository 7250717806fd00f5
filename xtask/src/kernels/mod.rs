//! `cargo xtask test --kernels`: runs the tests that depend on the kernel under Debian's own.

mod initramfs;
mod kernel;
mod qemu;
mod suites;

use std::ffi::OsString;
use std::time::Instant;

use anyhow::{Result, bail, ensure};

use self::kernel::Kernel;
use self::qemu::Accelerator;
use crate::setup;

/// Linux 6.1 and 6.12, as Debian 12 ships them.
const PACKAGES: [&str; 2] = ["linux-image-amd64", "linux-image-6.12-amd64"];

pub(crate) fn test(arguments: &[OsString]) -> Result<()> {
    let filter = match arguments {
        [] => String::new(),
        [filter] => filter.to_string_lossy().into_owned(),
        _ => bail!("`test --kernels` takes one filter at most"),
    };
    ensure!(cfg!(target_arch = "x86_64"), "the guests run this machine's programs, so need x86-64");
    setup::tools(&[setup::BUILD, setup::IGP, setup::NETWORKING, setup::GUESTS])?;
    // The initramfs has no libraries, so Debian's other busybox will not do.
    setup::packages(&["busybox-static"])?;

    let suites = suites::build(&filter)?;
    ensure!(!suites.is_empty(), "no test that runs in the guests matches {filter:?}");
    let kernels: Vec<_> = PACKAGES.into_iter().map(Kernel::fetch).collect::<Result<_>>()?;
    let accelerator = Accelerator::fastest(&kernels[0]);

    let mut failures = Vec::new();
    for kernel in &kernels {
        println!("\nBooting Linux {} with {accelerator}.", kernel.release);
        let started = Instant::now();
        let initramfs = initramfs::build(kernel, &suites)?;
        let outcome = qemu::boot(kernel, &initramfs, accelerator).and_then(|lines| judge(&lines));
        println!("Linux {} took {} s.", kernel.release, started.elapsed().as_secs());
        if let Err(error) = outcome {
            failures.push(format!("on Linux {}, {error:#}", kernel.release));
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(())
}

/// Reads a guest's console, on which `tests.sh` gives its verdict.
fn judge(console: &[String]) -> Result<()> {
    let said = |words| console.iter().any(|line| line.contains(words));
    ensure!(!said("guest: failed"), "a test failed");
    ensure!(said("guest: passed"), "the guest stopped before its tests ended");
    ensure!(!said("SKIPPED"), "a test was skipped, though a guest should have all that it needs");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(console: &[&str]) -> bool {
        judge(&console.iter().map(ToString::to_string).collect::<Vec<_>>()).is_ok()
    }

    #[test]
    fn a_guest_passes_only_if_every_test_ran_and_passed() {
        assert!(passes(&["test result: ok.", "guest: passed"]));
        assert!(!passes(&["test result: FAILED.", "guest: failed"]));
        assert!(!passes(&["test result: ok.", "Kernel panic"]));
        assert!(!passes(&["SKIPPED bond: it needs bonding", "guest: passed"]));
    }
}
