//! Starts and stops a lab's daemons.

pub(crate) mod bird;
mod daemon;
pub(crate) mod frr;
mod own;
pub(crate) mod switch;

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, setsid};
use sidestep_planner::topology::RouterId;

pub use self::daemon::{Daemon, FrrDaemon};
use crate::interrupt::wait_for;
use crate::{Lab, Namespace, process};

impl Lab {
    /// The daemon's process id, if it is running.
    pub fn pid(&self, daemon: Daemon) -> Option<i32> {
        let pid = fs::read_to_string(self.daemon_file(daemon, "pid")).ok()?.parse().ok()?;
        process::is_in(Pid::from_raw(pid), &self.namespace_file(daemon.place())).then_some(pid)
    }

    /// Starts a daemon, unless it is running.
    pub fn start(&self, daemon: Daemon) -> Result<()> {
        if self.pid(daemon).is_some() {
            return Ok(());
        }
        let namespace = Namespace::open(&self.namespace_file(daemon.place()))?;
        let log =
            File::options().create(true).append(true).open(self.daemon_file(daemon, "log"))?;
        let mut command = self.command(daemon)?;
        command.current_dir("/").stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let is_temporary = self.manifest.is_temporary;
        let prepare = move || {
            namespace.enter()?;
            setsid()?;
            Ok(nix::sys::prctl::set_pdeathsig(is_temporary.then_some(Signal::SIGKILL))?)
        };
        // SAFETY: between fork and exec, `prepare` only makes system calls.
        let child = unsafe { command.pre_exec(prepare) }.spawn();
        let child =
            child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(fs::write(self.daemon_file(daemon, "pid"), child.id().to_string())?)
    }

    /// Kills a daemon with SIGKILL, and waits until it has gone.
    pub fn stop(&self, daemon: Daemon) -> Result<()> {
        self.pid(daemon).map(Pid::from_raw).map_or(Ok(()), process::kill_and_wait)
    }

    /// Returns once these routers' FRR daemons run, and have their configuration.
    pub fn start_frr(&self, routers: impl Iterator<Item = RouterId> + Clone) -> Result<()> {
        let frr = self.frr_release()?;
        for daemon in frr::daemons(self)? {
            let name = daemon.program();
            routers.clone().try_for_each(|router| self.start(Daemon::Frr(daemon, router)))?;
            for router in routers.clone() {
                let folder = self.router_folder(router);
                wait_for(self.patience(), || {
                    self.expect_running(Daemon::Frr(daemon, router))?;
                    Ok(frr.check_ready(&folder, name).err().map(|error| format!("{error:#}")))
                })?;
                frr.configure(&folder, name)?;
            }
        }
        Ok(())
    }

    /// Kills all of a router's FRR.
    pub fn stop_frr(&self, router: RouterId) -> Result<()> {
        FrrDaemon::ALL.into_iter().rev().try_for_each(|it| self.stop(Daemon::Frr(it, router)))
    }

    pub(crate) fn routing_daemons(&self, router: RouterId) -> Result<Vec<Daemon>> {
        if !self.runs_frr() {
            return Ok(Vec::from_iter(self.runs_bird().then_some(Daemon::Bird(router))));
        }
        Ok(frr::daemons(self)?.into_iter().map(|daemon| Daemon::Frr(daemon, router)).collect())
    }

    /// Fails, with the end of its log, if a daemon has ended.
    pub(crate) fn expect_running(&self, daemon: Daemon) -> Result<()> {
        if self.pid(daemon).is_none() {
            bail!("{} has ended: {}", daemon.title(&self.topology), self.end_of_log(daemon));
        }
        Ok(())
    }

    fn end_of_log(&self, daemon: Daemon) -> String {
        let log = fs::read(self.daemon_file(daemon, "log")).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(6)..].join("\n")
    }

    fn daemon_file(&self, daemon: Daemon, extension: &str) -> PathBuf {
        let folder = match daemon.router() {
            Some(router) => self.router_folder(router),
            None => self.folder.clone(),
        };
        folder.join(daemon.file_stem()).with_extension(extension)
    }

    fn command(&self, daemon: Daemon) -> Result<Command> {
        match daemon {
            Daemon::Controller => own::controller_command(self),
            Daemon::Agent(router) => Ok(own::agent_command(self, router)),
            Daemon::Relay => Ok(own::relay_command(self)),
            Daemon::Bird(router) => bird::command(&self.router_folder(router)),
            Daemon::Frr(daemon, router) => frr::command(self, router, daemon),
            Daemon::Switch(router) => switch::command(self, router),
        }
    }
}
