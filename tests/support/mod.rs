//! Runs the binary, and waits for things.

mod bird;
pub(crate) mod disk;
mod frr;
pub(crate) mod frr_ring;
pub(crate) mod guest;
mod lab;
pub(crate) mod pcap;
mod site;
mod skip;
pub(crate) mod tun;

use std::process::{Child, Command, Stdio};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

pub(crate) use lab::Lab;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
pub(crate) use site::Site;
pub(crate) use skip::skip;

pub(crate) const SIDESTEP: &str = env!("CARGO_BIN_EXE_sidestep");
pub(crate) const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
pub(crate) const SIX: &str = include_str!("../../examples/six.toml");
pub(crate) const SIX_LINKS: [&str; 7] =
    ["P1 P2", "P1 P3", "P3 P5", "P2 P4", "P2 P5", "P4 P6", "P5 P6"];
/// About three seconds of pings, whose output fits a pipe.
pub(crate) const STEADY_PING: &str = "ping -4 -n -i 0.004 -c 800";
/// Far longer than anything should take: tests check outcomes, not speed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            status: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Ran {
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(self, status: i32, with: &str) {
        assert!(self.status == Some(status) && self.stderr.contains(with), "{self:?}");
    }
}

/// The binary, with these words as its arguments.
pub(crate) fn command(line: &str) -> Command {
    let mut command = Command::new(SIDESTEP);
    command.args(line.split_whitespace()).current_dir(ROOT);
    command
}

pub(crate) fn run(command: &mut Command) -> Ran {
    command.output().unwrap().into()
}

pub(crate) fn sidestep(line: &str) -> Ran {
    run(&mut command(line))
}

/// A process that is killed if the test ends first.
pub(crate) struct Background(Option<Child>);

impl Background {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(Some(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()))
    }

    pub(crate) fn id(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.0.as_mut().unwrap().try_wait().unwrap().is_none()
    }

    pub(crate) fn wait(mut self) -> Ran {
        self.0.take().unwrap().wait_with_output().unwrap().into()
    }

    /// For a [`STEADY_PING`]. The last few do not count, because ping hardly waits for them.
    pub(crate) fn unanswered_pings(self) -> Vec<u32> {
        let replies = self.wait().ok();
        (1..=750).filter(|number| !replies.contains(&format!("icmp_seq={number} ttl="))).collect()
    }

    pub(crate) fn interrupt(self) -> Ran {
        self.signal(Signal::SIGINT);
        self.wait()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE, "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A test's claim on the machine's cores.
pub(crate) type Turn = Box<dyn std::any::Any>;

static MACHINE: RwLock<()> = RwLock::new(());

/// `None`, with the reason printed, if the test lacks root or one of these programs.
pub(crate) fn needs(programs: &[&str]) -> Option<Turn> {
    can_run(programs)
        .then(|| Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner)) as Turn)
}

/// Like [`needs`], for a test that must not share the cores with another.
pub(crate) fn needs_alone(programs: &[&str]) -> Option<Turn> {
    can_run(programs)
        .then(|| Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner)) as Turn)
}

/// The binary of the first release, or `None` with the reason printed.
pub(crate) fn needs_first_release() -> Option<String> {
    needs_release("first-release", "SIDESTEP_FIRST_RELEASE", "b3b6c6f")
}

/// The binary of the latest release, or `None` with the reason printed.
pub(crate) fn needs_last_release() -> Option<String> {
    needs_release("last-release", "SIDESTEP_LAST_RELEASE", "cd9249d")
}

fn needs_release(name: &str, variable: &str, commit: &str) -> Option<String> {
    let program = std::env::var(variable).ok();
    if program.is_none() {
        let source = "which `cargo xtask test` builds if the git history has that commit";
        skip(&[name], &format!("{variable} to name a binary of {commit}, {source}"));
    }
    program
}

fn can_run(programs: &[&str]) -> bool {
    let no_root = (!sidestep_linux::missing_capabilities().is_empty()).then_some("root");
    let lack = no_root
        .or(programs.iter().copied().find(|name| sidestep_lab::find_program(name).is_none()));
    if let Some(lack) = lack {
        skip(&[programs, &[lack]].concat(), lack);
    }
    lack.is_none()
}

pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}
