//! Starts and stops a lab's daemons.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, setsid};
use sidestep_planner::read;
use sidestep_planner::topology::{Node, RouterId, Topology};

use crate::{BadRequest, Control, Lab, Namespace, Routing};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Daemon {
    Controller,
    Agent(RouterId),
    Bird(RouterId),
    /// FRR's mgmtd.
    Mgmt(RouterId),
    Zebra(RouterId),
    Isis(RouterId),
    Ospf(RouterId),
    Ospf6(RouterId),
    Bgp(RouterId),
    Bfd(RouterId),
    Switch(RouterId),
    /// What delays frames.
    Relay,
}

/// Looks in the PATH, and where root's programs are.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        std::env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
    folders.map(|folder| folder.join(name)).find(|file| file.is_file())
}

/// What tells one namespace from another.
fn identity(namespace: impl AsRef<Path>) -> Option<(u64, u64)> {
    fs::metadata(namespace).ok().map(|file| (file.dev(), file.ino()))
}

/// `None` for a process that has ended.
fn namespace_of(pid: Pid) -> Option<(u64, u64)> {
    identity(format!("/proc/{pid}/ns/net"))
}

/// A dying process leaves its namespace first. Its lock and sockets close as its last thread ends.
///
/// This counts the threads, because a listing of them stops short if one ends while it is read.
fn holds_files(pid: Pid) -> bool {
    let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { return false };
    !(status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n"))
}

/// Only a lab's own daemons, and commands of `lab exec`, are ever in its namespaces.
pub(crate) fn kill_all_in(namespaces: &[PathBuf]) -> Result<()> {
    let ours: Vec<_> = namespaces.iter().filter_map(identity).collect();
    let deadline = Instant::now() + Duration::from_secs(30);
    let mut killed = Vec::new();
    loop {
        let pids = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_inside = |pid: &Pid| {
            *pid != Pid::this() && namespace_of(*pid).is_some_and(|found| ours.contains(&found))
        };
        let inside: Vec<_> = pids.map(Pid::from_raw).filter(is_inside).collect();
        if inside.is_empty() {
            killed.into_iter().for_each(reap);
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "processes {inside:?} do not end");
        for &pid in &inside {
            // It fails if the process has ended meanwhile.
            _ = kill(pid, Signal::SIGKILL);
        }
        killed.extend(inside);
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Does nothing unless the process is our child.
fn reap(pid: Pid) {
    _ = waitpid(pid, Some(WaitPidFlag::__WALL));
}

impl Lab {
    /// Its namespace, and the stem of its log and pid files.
    fn home(&self, daemon: Daemon) -> (PathBuf, PathBuf) {
        let (router, name) = match daemon {
            Daemon::Controller => {
                return (self.namespace_file(None), self.folder.join("controller"));
            }
            Daemon::Relay => return (self.namespace_file(None), self.folder.join("relay")),
            Daemon::Agent(router) => (router, "agent"),
            Daemon::Bird(router) => (router, "bird"),
            Daemon::Mgmt(router) => (router, "mgmtd"),
            Daemon::Zebra(router) => (router, "zebra"),
            Daemon::Isis(router) => (router, "isisd"),
            Daemon::Ospf(router) => (router, "ospfd"),
            Daemon::Ospf6(router) => (router, "ospf6d"),
            Daemon::Bgp(router) => (router, "bgpd"),
            Daemon::Bfd(router) => (router, "bfdd"),
            Daemon::Switch(router) => (router, "switch"),
        };
        (self.namespace_file(Some(Node::Router(router))), self.router_folder(router).join(name))
    }

    fn log_file(&self, daemon: Daemon) -> PathBuf {
        self.home(daemon).1.with_extension("log")
    }

    /// Its process id, if it is running.
    pub fn pid(&self, daemon: Daemon) -> Option<i32> {
        let (namespace, stem) = self.home(daemon);
        let pid = fs::read_to_string(stem.with_extension("pid")).ok()?.parse().ok()?;
        (namespace_of(Pid::from_raw(pid))? == identity(namespace)?).then_some(pid)
    }

    /// Starts a daemon, unless it is running.
    pub fn start(&self, daemon: Daemon) -> Result<()> {
        if self.pid(daemon).is_some() {
            return Ok(());
        }
        let (namespace, stem) = self.home(daemon);
        let namespace = Namespace::open(&namespace)?;
        let log = File::options().create(true).append(true).open(self.log_file(daemon))?;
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
        Ok(fs::write(stem.with_extension("pid"), child.id().to_string())?)
    }

    /// Kills a daemon with SIGKILL, and waits until it has gone.
    pub fn stop(&self, daemon: Daemon) -> Result<()> {
        let Some(pid) = self.pid(daemon).map(Pid::from_raw) else { return Ok(()) };
        kill(pid, Signal::SIGKILL)?;
        crate::interrupt::wait_for(Duration::from_secs(30), || {
            Ok(holds_files(pid).then(|| format!("process {pid} has not ended")))
        })?;
        reap(pid);
        Ok(())
    }

    /// Puts another topology with the same wiring in place.
    pub fn replan(&self, topology: &Topology) -> Result<()> {
        let before = self.controller_status()?.plan.map(|plan| plan.number);
        fs::write(self.topology_file(), read::to_toml(topology))?;
        self.reload()?;
        self.wait_for_plan(|plan| Some(plan.number) > before)
    }

    /// Has the controller read [`Self::topology_file`] again.
    pub fn reload(&self) -> Result<()> {
        // The controller would refuse a bad file too, but a signal has no answer.
        let file = self.topology_file().to_string_lossy().into_owned();
        if let Some(what) = self.first_not_built(&read::load(&file, &Default::default())?.topology)
        {
            let mend = "a lab's wiring stays, so build a new lab for that";
            return Err(BadRequest(format!("{file}: {what} is not in the lab; {mend}")).into());
        }
        let pid = self.pid(Daemon::Controller).context("the controller is not running")?;
        Ok(kill(Pid::from_raw(pid), Signal::SIGHUP)?)
    }

    /// Fails, with the end of its log, if a daemon has ended.
    pub(crate) fn expect_running(&self, daemon: Daemon) -> Result<()> {
        if self.pid(daemon).is_none() {
            let name = |router: RouterId| &self.topology.routers[router].name;
            let who = match daemon {
                Daemon::Controller => "the controller".into(),
                Daemon::Relay => "the relay of the delayed wires".into(),
                Daemon::Agent(router) => format!("the agent of {}", name(router)),
                Daemon::Bird(router) => format!("BIRD on {}", name(router)),
                Daemon::Mgmt(router)
                | Daemon::Zebra(router)
                | Daemon::Isis(router)
                | Daemon::Ospf(router)
                | Daemon::Ospf6(router)
                | Daemon::Bgp(router)
                | Daemon::Bfd(router) => {
                    format!("FRR on {}", name(router))
                }
                Daemon::Switch(router) => format!("the switch of {}", name(router)),
            };
            bail!("{who} has ended: {}", self.end_of_log(daemon));
        }
        Ok(())
    }

    fn end_of_log(&self, daemon: Daemon) -> String {
        let log = fs::read(self.log_file(daemon)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(6)..].join("\n")
    }

    fn command(&self, daemon: Daemon) -> Result<Command> {
        let mut command = Command::new(&self.manifest.program);
        match daemon {
            Daemon::Controller if self.manifest.control != Control::Controller => {
                return Err(BadRequest("this lab has no controller".into()).into());
            }
            Daemon::Controller => {
                let has_switch = self.topology.routers.iter().any(|router| router.switch.is_some());
                command.arg("controller").arg(self.topology_file());
                command.arg(format!("--listen={}", self.controller_address()));
                let drain = if has_switch { 200 } else { 20 } + self.longest_delay()?.as_millis();
                command.arg(format!("--drain={drain}ms"));
                command.args((!self.manifest.reconverge).then_some("--no-reconverge"));
            }
            Daemon::Agent(router) => self.add_agent_arguments(router, &mut command),
            Daemon::Relay => _ = command.args(["lab", "relay", &self.name]),
            Daemon::Bird(router) => {
                return crate::build::bird::command(&self.router_folder(router));
            }
            Daemon::Mgmt(router) => return self.frr_command(router, "mgmtd"),
            Daemon::Zebra(router) => return self.frr_command(router, "zebra"),
            Daemon::Isis(router) => return self.frr_command(router, "isisd"),
            Daemon::Ospf(router) => return self.frr_command(router, "ospfd"),
            Daemon::Ospf6(router) => return self.frr_command(router, "ospf6d"),
            Daemon::Bgp(router) => return self.frr_command(router, "bgpd"),
            Daemon::Bfd(router) => return self.frr_command(router, "bfdd"),
            Daemon::Switch(router) => return self.switch_command(router),
        }
        Ok(command)
    }

    fn add_agent_arguments(&self, router: RouterId, command: &mut Command) {
        let (folder, manifest) = (self.router_folder(router), &self.manifest);
        command.arg("agent").arg("--state-dir").arg(&folder);
        command.arg("--pin-dir").arg(self.folder.join(format!("bpf/r{router}")));
        command.args(manifest.max_hold_down_ms.map(|most| format!("--max-hold-down={most}ms")));
        if manifest.has_agent_config {
            command.arg("--config").arg(self.folder.join("agent.toml"));
        }
        let sizes = [
            ("max-rules", manifest.max_rules),
            ("fast-prefixes", manifest.fast_prefixes),
            ("max-hitless", manifest.max_hitless),
        ];
        command.args(
            sizes
                .iter()
                .filter(|(_, size)| *size > 0)
                .map(|(flag, size)| format!("--{flag}={size}")),
        );
        if manifest.control == Control::Protected {
            let settings = &self.topology.settings;
            let probes = settings.probes.unwrap_or_default();
            match manifest.routing {
                Routing::Static => command.arg("--kernel"),
                Routing::BirdOspf => command.arg("--bird").arg(folder.join("bird.sock")),
                Routing::IsIs | Routing::FrrOspf | Routing::Bgp => {
                    command.arg("--frr").arg(&folder)
                }
            };
            command.arg(format!("--protect={}", settings.protect));
            if !manifest.keeps_default_probes {
                command.arg(format!("--probe-interval={}us", probes.interval_us));
                command.arg(format!("--probe-multiplier={}", probes.multiplier));
            }
            command.args(manifest.accelerates.then_some("--accelerate"));
        } else if self.runs_frr() {
            command.arg("--tell-frr").arg(&folder);
        } else if self.has_igp() {
            command.arg("--bird-socket").arg(folder.join("bird.sock"));
        }
        if let Some(switch) = &self.topology.routers[router].switch {
            command.args(["--bmv2", crate::build::CONTROL_INTERFACE]);
            command.args(switch.address.iter().map(|address| format!("--p4runtime={address}")));
            command.arg(format!("--device-id={}", switch.device_id));
        }
    }
}
