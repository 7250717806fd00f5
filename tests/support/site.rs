//! A network that a test builds by the manual, with no lab: namespaces from `ip`, and daemons.

use std::fs::{self, File};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Background, Ran, SIDESTEP, eventually, run};

const WIRING: &str = include_str!("wiring.sh");

pub(crate) struct Site {
    prefix: String,
    folder: tempfile::TempDir,
    daemons: Vec<(&'static str, Background)>,
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.shell(DIAGNOSIS).stdout);
        }
        self.daemons.clear();
        self.shell("for name in $(cat machines); do ip netns delete $P$name; done");
    }
}

const DIAGNOSIS: &str = "
    tail -n 20 *.log
    for socket in */agent.sock; do
        sidestep show ports --agent unix:$socket
        sidestep show counters --agent unix:$socket
    done";

impl Site {
    /// A site with no machines yet, whose folder has `topology` as `net.toml`.
    pub(crate) fn new(topology: &str) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let prefix = format!("sidestep-test-{}-{number}-", std::process::id());
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("net.toml"), topology).unwrap();
        fs::write(folder.path().join("last-index"), "0\n").unwrap();
        std::os::unix::fs::symlink(SIDESTEP, folder.path().join("sidestep")).unwrap();
        Self { prefix, folder, daemons: Vec::new() }
    }

    pub(crate) fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join(name)
    }

    /// A script that runs in the site's folder, with `sidestep` and the functions of `wiring.sh`.
    pub(crate) fn command(&self, script: &str) -> Command {
        let folder = self.folder.path();
        let path = format!("{}:{}:/usr/sbin", folder.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("{WIRING}\n{script}")).current_dir(folder);
        command.env("P", &self.prefix).env("PATH", path);
        command
    }

    pub(crate) fn shell(&self, script: &str) -> Ran {
        run(&mut self.command(script))
    }

    /// Runs a script of which every command must succeed, and returns what it prints.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        self.shell(&format!("set -e\n{script}")).ok()
    }

    pub(crate) fn namespace(&self, machine: &str) -> File {
        File::open(format!("/run/netns/{}{machine}", self.prefix)).unwrap()
    }

    /// Calls `open` on a machine. The sockets that it makes stay there.
    pub(crate) fn inside<T: Send>(&self, machine: &str, open: impl FnOnce() -> T + Send) -> T {
        let namespace = self.namespace(machine);
        let visit = || {
            setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
            open()
        };
        std::thread::scope(|scope| scope.spawn(visit).join().unwrap())
    }

    /// Starts `sidestep` on a machine, in place of the one that runs there.
    pub(crate) fn start(&mut self, machine: &'static str, arguments: &str) {
        self.start_program(machine, "sidestep", arguments);
    }

    pub(crate) fn start_program(&mut self, machine: &'static str, program: &str, arguments: &str) {
        self.kill(machine);
        let line =
            format!("exec ip netns exec ${{P}}{machine} {program} {arguments} 2>>{machine}.log");
        self.daemons.push((machine, Background::start(&mut self.command(&line))));
    }

    /// Keeps a process until the site ends, or until this name is killed.
    pub(super) fn keep(&mut self, name: &'static str, process: Background) {
        self.daemons.push((name, process));
    }

    pub(crate) fn kill(&mut self, machine: &str) {
        self.daemons.retain(|(other, _)| *other != machine);
    }

    pub(crate) fn signal(&self, machine: &str, signal: Signal) {
        let (_, daemon) = self.daemons.iter().find(|(other, _)| *other == machine).unwrap();
        daemon.signal(signal);
    }

    pub(crate) fn log(&self, machine: &str) -> String {
        fs::read_to_string(self.folder.path().join(format!("{machine}.log"))).unwrap_or_default()
    }

    /// What a router's agent says, or null if it does not answer.
    pub(crate) fn show(&self, router: &str, what: &str) -> Value {
        let line =
            format!("exec sidestep show {what} --agent unix:{router}/agent.sock --format json");
        let shown: Value = serde_json::from_str(&self.shell(&line).stdout).unwrap_or_default();
        shown["routers"][0].clone()
    }

    /// The metrics of the daemon that serves them on port 9470.
    pub(crate) fn scrape(&self, machine: &str) -> String {
        let get = r#"exec 3<>/dev/tcp/127.0.0.1/9470; printf "GET /metrics HTTP/1.1\r\n\r\n" >&3; cat <&3"#;
        self.shell(&format!("on {machine} bash -c '{get}'")).ok()
    }

    pub(crate) fn ports(&self, router: &str) -> Vec<Value> {
        self.show(router, "ports")["ports"].as_array().cloned().unwrap_or_default()
    }

    pub(crate) fn port(&self, router: &str, interface: &str) -> Value {
        let mut ports = self.ports(router).into_iter();
        ports.find(|port| port["interface"] == interface).unwrap_or_default()
    }

    /// A counter or a drop reason.
    #[track_caller]
    pub(crate) fn counter(&self, router: &str, name: &str) -> u64 {
        let shown = self.show(router, "counters");
        shown["drops"][name].as_u64().or(shown["counters"][name].as_u64()).unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, router: &str, interface: &str, state: &str) {
        eventually(&format!("{interface} of {router} is {state}"), || {
            self.port(router, interface)["state"].as_str().is_some_and(|s| s.starts_with(state))
        });
    }
}
