//! `cargo xtask test --kernels`: runs the tests that depend on the kernel under Debian's own.

mod initramfs;
mod kernel;
mod qemu;
mod suites;

use std::ffi::OsString;
use std::sync::mpsc;

use anyhow::{Result, bail, ensure};

use self::kernel::Kernel;
use self::qemu::Accelerator;
use self::suites::Suite;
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
    setup::tools(&[setup::BUILD, setup::IGP, setup::NETWORKING, setup::TESTING, setup::GUESTS])?;
    // The initramfs has no libraries, so Debian's other busybox will not do.
    setup::packages(&["busybox-static"])?;

    let suites = suites::build(&filter)?;
    ensure!(!suites.is_empty(), "no test that runs in the guests matches {filter:?}");
    let kernels: Vec<_> = PACKAGES.into_iter().map(Kernel::fetch).collect::<Result<_>>()?;
    let accelerator = Accelerator::fastest(&kernels[0]);
    let failures = run_guests(&kernels, &suites, accelerator);
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(())
}

/// Runs the guests side by side, prints their consoles in turn, and returns what went wrong.
fn run_guests(kernels: &[Kernel], suites: &[Suite], accelerator: Accelerator) -> Vec<String> {
    std::thread::scope(|scope| {
        let mut guests = Vec::new();
        for kernel in kernels {
            let (sender, console) = mpsc::channel();
            let guest = scope.spawn(move || {
                let initramfs = initramfs::build(kernel, suites)?;
                qemu::boot(kernel, &initramfs, accelerator, |line| _ = sender.send(line))
            });
            guests.push((&kernel.release, guest, console));
        }

        let mut failures = Vec::new();
        for (release, guest, console) in guests {
            println!("\nLinux {release}, with {accelerator}:");
            let lines: Vec<_> = console.iter().inspect(|line| println!("{line}")).collect();
            let ended = guest.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            if let Err(error) = ended.and_then(|()| judge(&lines)) {
                failures.push(format!("on Linux {release}, {error:#}"));
            }
        }
        failures
    })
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
