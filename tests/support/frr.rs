//! FRR's daemons on a site: the installed ones, or those that `SIDESTEP_FRR_DIR` names.

use std::fs::File;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_agent::Vty;
use sidestep_lab::Frr;

use super::{Background, Site, eventually};

/// Fails if `SIDESTEP_FRR_VERSION` is set, and a daemon that runs in `folder` is of another.
pub(super) fn check_version(folder: &Path, daemon: &str) {
    let Ok(wanted) = std::env::var("SIDESTEP_FRR_VERSION") else { return };
    let Ok(mut vty) = Vty::connect(folder, daemon) else { return };
    let answer = vty.ask("show version").unwrap();
    let version = answer.split_whitespace().nth(1).unwrap_or_default();
    assert!(
        format!("{version}.").starts_with(&format!("{wanted}.")),
        "{daemon} is of FRR {version}, not {wanted}"
    );
}

impl Site {
    /// Starts one of FRR's daemons, and returns once it has `MACHINE-frr/DAEMON.conf`. It ends
    /// with the site, or with `kill("frr")`.
    pub(crate) fn start_frr(&mut self, machine: &str, daemon: &str) {
        let (frr, folder) = (Frr::find().unwrap(), self.path(&format!("{machine}-frr")));
        if frr.has_mgmtd() && daemon != "mgmtd" && Vty::connect(&folder, "mgmtd").is_err() {
            self.start_frr(machine, "mgmtd");
        }
        let log = self.path(&format!("{machine}-frr.log"));
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut command = frr.command(&folder, daemon, &format!("{daemon}.pid")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut process = Background(Some(self.inside(machine, || command.spawn().unwrap())));
        eventually(&format!("{daemon} of {machine} is ready"), || {
            assert!(process.is_running(), "{daemon} of {machine} has ended");
            frr.check_ready(&folder, daemon).is_ok()
        });
        self.keep("frr", process);
        check_version(&folder, daemon);
        frr.configure(&folder, daemon).unwrap();
    }

    pub(crate) fn signal_frr(&self, router: &str, daemon: &str, signal: Signal) {
        let pid = std::fs::read_to_string(self.path(&format!("{router}-frr/{daemon}.pid")));
        kill(Pid::from_raw(pid.unwrap().trim().parse().unwrap()), signal).unwrap();
    }

    /// Enters lines of configuration into a running daemon.
    pub(crate) fn configure_frr(&self, router: &str, daemon: &str, lines: &str) {
        let is_managed = daemon == "zebra" && Frr::find().unwrap().has_mgmtd();
        let folder = self.path(&format!("{router}-frr"));
        let mut vty = Vty::connect(&folder, if is_managed { "mgmtd" } else { daemon }).unwrap();
        for line in ["enable", "configure terminal"].into_iter().chain(lines.lines()).chain(["end"])
        {
            vty.ask(line.trim()).unwrap();
        }
    }

    pub(crate) fn ask_frr(&self, router: &str, daemon: &str, command: &str) -> String {
        let (folder, mut answer) = (self.path(&format!("{router}-frr")), None);
        eventually(&format!("{daemon} of {router} answers"), || {
            answer = Vty::connect(&folder, daemon)
                .and_then(|mut vty| vty.ask("enable").and_then(|_| vty.ask(command)))
                .ok();
            answer.is_some()
        });
        answer.unwrap()
    }
}
