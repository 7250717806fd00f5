//! Ends all our influence on the kernel's forwarding soon after the agent dies or freezes.
//!
//! The programs compare the clock with a lease that the agent renews. Standby routes and diversions
//! have no such check, so a process of its own, the keeper, removes them when the renewals stop.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal};
use sidestep_dataplane_ebpf::protect::Settings;
use sidestep_linux::{Netlink, OwnKind, since_boot};

/// Short enough that the keeper has done its work within a second.
const TERM: Duration = Duration::from_millis(700);
pub(super) const RENEW_EVERY: Duration = Duration::from_millis(100);
/// Whoever stops every `sidestep` by its name leaves the keeper to tidy up.
const KEEPER: &std::ffi::CStr = c"route-keeper";

#[derive(Default)]
pub(super) struct Lease {
    keeper: Option<Child>,
    renewed: Option<Instant>,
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
    pub(super) fn is_held(&self, now: Instant) -> bool {
        self.renewed.is_some_and(|renewed| now < renewed + TERM)
    }

    pub(super) fn renew(&mut self, now: Instant, settings: &Settings) -> Result<()> {
        if self.renewed.is_some_and(|renewed| now < renewed + RENEW_EVERY / 2) {
            return Ok(());
        }
        self.renewed = Some(now);
        settings.lease_until.set((since_boot() + TERM).as_nanos() as u64);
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

    /// Returns once the keeper has removed the standby routes.
    pub(super) fn give_up(&mut self, settings: &Settings) {
        settings.lease_until.set(0);
        self.renewed = None;
        // Waiting closes its pipe.
        self.keeper.take().into_iter().for_each(|mut keeper| _ = keeper.wait());
    }
}

/// The keeper's work. Each byte on its standard input is a renewal.
pub fn keep_routes() -> Result<()> {
    nix::sys::prctl::set_name(KEEPER)?;
    // It ends with the agent, and not before.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    let (netlink, mut input, mut is_held) = (Netlink::open()?, std::io::stdin(), true);
    loop {
        let mut events = [PollFd::new(input.as_fd(), PollFlags::POLLIN)];
        let is_silent = ppoll(&mut events, is_held.then_some(TERM.into()), None) == Ok(0);
        let has_ended = !is_silent && input.read(&mut [0; 8192])? == 0;
        is_held = !is_silent && !has_ended;
        if !is_held {
            let count = netlink.remove_own_routes(&[OwnKind::Standby, OwnKind::Diversion])?;
            if is_silent {
                tracing::warn!("the agent is not running its loop; removed its {count} routes");
            }
        }
        if has_ended {
            return Ok(());
        }
    }
}
