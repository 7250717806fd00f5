//! Ends all our influence on the kernel's forwarding soon after the agent dies or freezes.
//!
//! The programs compare the clock with a lease that the agent renews. Standby routes and diversions
//! have no such check, so a process of its own, the keeper, removes them when the renewals stop.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::protect::Settings;
use sidestep_linux::{Netlink, OwnKind, since_boot};

use super::last_resorts::remove_own_routes;

/// The term is short enough that the keeper has done its work within a second.
const TERM: Duration = Duration::from_millis(700);
pub(super) const RENEW_EVERY: Duration = Duration::from_millis(100);
/// A turn of the loop may take seconds when a full table goes, just when repairs matter: the kernel
/// holds its lock, and the daemon takes the CPUs.
const LONGEST_TURN: Duration = Duration::from_secs(7);
/// The keeper has a name of its own. So it lives to tidy up when somebody stops every process named
/// `sidestep`.
const KEEPER: &std::ffi::CStr = c"route-keeper";

pub(super) struct Lease(Arc<Mutex<Holder>>);

struct Holder {
    settings: Mapped<Settings>,
    keeper: Option<Child>,
    renewed: Option<Instant>,
    /// When the loop's present turn began.
    turn_began: Option<Instant>,
}

/// Until this is dropped, a thread renews a lease that is held.
pub(super) struct Turn(Arc<Mutex<Holder>>);

fn lock(holder: &Mutex<Holder>) -> MutexGuard<'_, Holder> {
    holder.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&self.0).turn_began = None;
    }
}

fn renew_meanwhile(holder: &Weak<Mutex<Holder>>) {
    while let Some(holder) = holder.upgrade() {
        std::thread::sleep(RENEW_EVERY);
        let mut holder = lock(&holder);
        let now = Instant::now();
        if holder.is_held(now) && holder.turn_began.is_some_and(|it| now < it + LONGEST_TURN) {
            // The loop meets the same error, and reports it.
            _ = holder.renew(now);
        }
    }
}

fn start_keeper() -> Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(&*KEEPER.to_string_lossy()).args(["agent", "--keep-routes"]).process_group(0);
    let keeper = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
    // A keeper that has been stopped must not stop the agent.
    fcntl(keeper.stdin.as_ref().context("no pipe")?, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(keeper)
}

impl Lease {
    pub(super) fn new(settings: Mapped<Settings>) -> Result<Self> {
        let holder = Holder { settings, keeper: None, renewed: None, turn_began: None };
        let holder = Arc::new(Mutex::new(holder));
        let shared = Arc::downgrade(&holder);
        std::thread::Builder::new().name("lease".into()).spawn(move || renew_meanwhile(&shared))?;
        Ok(Self(holder))
    }

    pub(super) fn is_held(&self, now: Instant) -> bool {
        lock(&self.0).is_held(now)
    }

    pub(super) fn renew(&self, now: Instant) -> Result<()> {
        lock(&self.0).renew(now)
    }

    pub(super) fn begin_turn(&self) -> Turn {
        lock(&self.0).turn_began = Some(Instant::now());
        Turn(self.0.clone())
    }

    /// Returns once the keeper has removed the standby routes.
    pub(super) fn give_up(&self) {
        let mut holder = lock(&self.0);
        holder.settings[0].lease_until.set(0);
        holder.renewed = None;
        if let Some(mut keeper) = holder.keeper.take() {
            // The wait closes its pipe, which makes it tidy up and end.
            _ = keeper.wait();
        }
    }
}

impl Holder {
    fn is_held(&self, now: Instant) -> bool {
        self.renewed.is_some_and(|renewed| now < renewed + TERM)
    }

    fn renew(&mut self, now: Instant) -> Result<()> {
        if self.renewed.is_some_and(|renewed| now < renewed + RENEW_EVERY / 2) {
            return Ok(());
        }
        self.renewed = Some(now);
        self.settings[0].lease_until.set((since_boot() + TERM).as_nanos() as u64);
        let pipe = self.keeper.as_mut().and_then(|keeper| keeper.stdin.as_mut());
        if pipe.is_none_or(|pipe| pipe.write_all(&[0]).is_err()) {
            if let Some(mut gone) = self.keeper.take() {
                _ = gone.kill().and_then(|()| gone.wait());
            }
            self.keeper =
                Some(start_keeper().context("cannot start the keeper of standby routes")?);
        }
        Ok(())
    }
}

/// The keeper's work. Each byte on its standard input is a renewal.
pub fn keep_routes() -> Result<()> {
    nix::sys::prctl::set_name(KEEPER)?;
    // The keeper ignores these signals, so that it ends with the agent and not before.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    let netlink = Netlink::open()?;
    let mut input = std::io::stdin();
    let mut is_held = true;
    let kinds = Vec::from_iter(OwnKind::ALL.into_iter().filter(|&it| it != OwnKind::Carried));
    loop {
        let mut events = [PollFd::new(input.as_fd(), PollFlags::POLLIN)];
        let is_silent = ppoll(&mut events, is_held.then_some(TERM.into()), None) == Ok(0);
        let has_ended = !is_silent && input.read(&mut [0; 8192])? == 0;
        is_held = !is_silent && !has_ended;
        if !is_held {
            let count = remove_own_routes(&netlink, &kinds)?;
            if is_silent {
                tracing::warn!("the agent is not running its loop; removed its {count} routes");
            }
        }
        if has_ended {
            return Ok(());
        }
    }
}
