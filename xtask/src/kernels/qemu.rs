//! Boots a guest, which sees this machine's files read-only and has no network beyond itself.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::kernel::Kernel;

/// Several times what the tests take under emulation.
const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);
/// With a KVM that works, a kernel needs about a second to find that it has no root file system.
const KVM_TRIAL: Duration = Duration::from_secs(5);

/// QEMU's model, the guest's driver, and the number of pairs. A test does not give back the pairs
/// that it takes, so there are several.
const NICS: [(&str, &str, u8); 2] = [("virtio-net-pci", "virtio_net", 4), ("e1000", "e1000", 3)];

/// Two NICs that are joined to each other, and to nothing else.
pub(super) struct Cable {
    model: &'static str,
    driver: &'static str,
    number: u8,
}

impl Cable {
    pub(super) fn all() -> Vec<Self> {
        let mut cables = Vec::new();
        for (model, driver, count) in NICS {
            for _ in 0..count {
                cables.push(Self { model, driver, number: cables.len() as u8 });
            }
        }
        cables
    }

    pub(super) fn name(&self) -> String {
        format!("{}-{}", self.driver, self.number)
    }

    /// The interface name and the MAC address at each end.
    pub(super) fn ends(&self) -> [(String, String); 2] {
        ['a', 'b'].map(|end| {
            (format!("{}{end}", self.name()), format!("52:54:00:00:{:02x}:0{end}", self.number))
        })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Accelerator {
    Kvm,
    Emulation,
}

impl Accelerator {
    /// Inside another virtual machine, KVM may open and then hang, so only a boot can tell.
    pub(super) fn fastest(kernel: &Kernel) -> Self {
        let mut has_booted = false;
        let ended = watch(qemu(kernel, Self::Kvm), KVM_TRIAL, |line| {
            has_booted |= line.contains("Unable to mount root");
        });
        if ended.is_ok() && has_booted { Self::Kvm } else { Self::Emulation }
    }
}

impl fmt::Display for Accelerator {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Kvm => "KVM",
            Self::Emulation => "software emulation",
        })
    }
}

/// Runs a guest until it stops, and hands over each line of its console.
pub(super) fn boot(
    kernel: &Kernel,
    initramfs: &Path,
    accelerator: Accelerator,
    mut on_line: impl FnMut(String),
) -> Result<()> {
    let mut command = qemu(kernel, accelerator);
    command.arg("-initrd").arg(initramfs);
    command.arg("-virtfs");
    command.arg("local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap");
    for cable in Cable::all() {
        for (name, mac) in cable.ends() {
            command.arg("-netdev").arg(format!("hubport,id={name},hubid={}", cable.number));
            command.arg("-device").arg(format!("{},netdev={name},mac={mac},romfile=", cable.model));
        }
    }

    watch(command, TIME_LIMIT, |line| {
        // QEMU warns of this for each cable, and it is what we want.
        if !line.ends_with("is not connected to host network") {
            on_line(line);
        }
    })
}

fn qemu(kernel: &Kernel, accelerator: Accelerator) -> Command {
    let mut command = Command::new("qemu-system-x86_64");
    command.args(match accelerator {
        Accelerator::Kvm => ["-accel", "kvm", "-cpu", "host", "-smp", "2"],
        // Keeping two emulated CPUs in step costs more than the second one gives.
        Accelerator::Emulation => ["-accel", "tcg", "-cpu", "qemu64", "-smp", "1"],
    });
    command.args(["-m", "2G", "-nodefaults", "-nic", "none"]);
    command.args(["-display", "none", "-serial", "stdio", "-no-reboot"]);
    command.arg("-kernel").arg(kernel.image());
    // A panic reboots at once, and that ends QEMU. With fixed addresses, QEMU translates a program
    // once and not at each start, which makes a script five times as fast.
    command.args(["-append", "console=ttyS0 loglevel=3 panic=-1 mitigations=off norandmaps"]);
    command
}

/// Hands over each line that a command prints, and kills it if it outlasts `limit`.
fn watch(mut command: Command, limit: Duration, mut on_line: impl FnMut(String)) -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
    let mut child = command.spawn().context("cannot run QEMU")?;
    // The command holds the pipe open, and we would never see its end.
    drop(command);
    let console = BufReader::new(reader);
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || {
        console.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line))
    });

    let deadline = Instant::now() + limit;
    while let Some(time_left) = deadline.checked_duration_since(Instant::now()) {
        match lines.recv_timeout(time_left) {
            Ok(line) => on_line(String::from_utf8_lossy(&line).trim_end().to_owned()),
            Err(RecvTimeoutError::Timeout) => break,
            Err(RecvTimeoutError::Disconnected) => return Ok(child.wait().map(drop)?),
        }
    }
    child.kill()?;
    child.wait()?;
    bail!("the guest timed out after {} s", limit.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_that_outlasts_its_time_is_ended() {
        let mut sleep = Command::new("sleep");
        sleep.arg("60");
        let outcome = watch(sleep, Duration::from_millis(50), drop);
        assert!(outcome.unwrap_err().to_string().contains("timed out"));
    }
}
