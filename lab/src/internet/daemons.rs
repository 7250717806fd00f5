//! FRR on the edge router, and a BFD responder on its upstreams.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_linux::Namespace;

use super::waiting::wait_until;
use crate::Frr;

/// It is killed when this is dropped.
pub(super) struct Process(Child);

impl Process {
    pub(super) fn start(namespace: &Namespace, command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        namespace
            .run(|| command.spawn().with_context(|| format!("cannot run {command:?}")))
            .map(Self)
    }

    pub(super) fn id(&self) -> u32 {
        self.0.id()
    }

    pub(super) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// In clock ticks.
    pub(super) fn cpu_time(&self) -> Result<u64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let fields: Vec<_> =
            stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        anyhow::ensure!(fields.len() > 12 && fields[0] != "Z", "a daemon has ended: {stat}");
        Ok(fields[11].parse::<u64>()? + fields[12].parse::<u64>()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Starts each daemon with its configuration, and logs to `frr.log` in the folder.
pub(super) fn start_frr(
    frr: &Frr,
    namespace: &Namespace,
    folder: PathBuf,
    daemons: &[(&str, &str)],
) -> Result<Vec<Process>> {
    fs::create_dir_all(&folder)?;
    let first = [("mgmtd", ""), ("zebra", "")].into_iter().skip((!frr.has_mgmtd()).into());
    let start = |(daemon, config): (&str, &str)| {
        fs::write(folder.join(format!("{daemon}.conf")), config)?;
        let mut command = frr.command(&folder, daemon, &format!("{daemon}.pid"))?;
        // Without this, FRR 8.4 removes an IPv6 route before it adds the new one.
        command.args((daemon == "zebra" && !frr.has_mgmtd()).then_some("--v6-rr-semantics"));
        let process = Process::start(namespace, &mut command, &folder.join("frr.log"))?;
        wait_until(&format!("{daemon} is ready"), || {
            process.cpu_time().map(|_| frr.check_ready(&folder, daemon).is_ok())
        })?;
        frr.configure(&folder, daemon).map(|()| process)
    };
    first.chain(daemons.iter().copied()).map(start).collect()
}

pub(super) fn bfd_config(milliseconds: u32, peer: Option<String>) -> String {
    let peer = peer.map_or(String::new(), |address| format!(" peer {address}\n  profile fast\n"));
    format!(
        "bfd\n profile fast\n  transmit-interval {milliseconds}\n  receive-interval {milliseconds}\n exit\n{peer}"
    )
}

/// What FRR needs under `router bgp`.
pub fn bmp_lines(port: u16) -> String {
    format!(
        " bmp targets sidestep\n  bmp monitor ipv4 unicast post-policy\n  bmp monitor ipv6 unicast post-policy\n  \
        bmp connect 127.0.0.1 port {port} min-retry 100 max-retry 1000\n"
    )
}

/// The router is a stub, and announces nothing.
pub(super) fn bgp_config(has_bfd: bool, bmp_port: Option<u16>) -> String {
    let mut text = String::from(
        "route-map NOTHING deny 1\nexit\nrouter bgp 65000\n bgp router-id 10.0.9.2\n no bgp ebgp-requires-policy\n",
    );
    for number in [1, 2] {
        let neighbour = format!(" neighbor 10.0.{number}.1");
        text += &format!("{neighbour} remote-as 6500{number}\n{neighbour} passive\n");
        if has_bfd {
            text += &format!("{neighbour} bfd\n{neighbour} bfd profile fast\n");
        }
        for family in ["ipv4", "ipv6"] {
            text += &format!(
                " address-family {family} unicast\n{neighbour} activate\n{neighbour} route-map NOTHING out\n exit-address-family\n"
            );
        }
    }
    text + &bmp_port.map_or(String::new(), bmp_lines)
}
