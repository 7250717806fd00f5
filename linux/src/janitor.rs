//! A child process that undoes a change if its parent dies, or is frozen for too long.

use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, read, setsid};

/// Dropping it ends the child, which then undoes nothing.
pub struct Janitor {
    child: Pid,
    pipe: PipeWriter,
}

impl Janitor {
    /// `undo` runs when this process has ended, or after `patience`. Of this process's descriptors,
    /// it has only `kept`.
    ///
    /// # Safety
    ///
    /// `undo` runs after a fork, where other threads' locks stay held for good. It must take no
    /// lock, and so must not allocate or log.
    pub unsafe fn start(
        patience: Option<Duration>,
        kept: BorrowedFd<'_>,
        undo: impl FnOnce(),
    ) -> io::Result<Self> {
        let (orders, pipe) = io::pipe()?;
        // SAFETY: the child makes only system calls, and the caller vouches for `undo`.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Self { child, pipe });
        }
        // A signal for the parent's whole group must leave the child to do its work.
        _ = SigSet::all().thread_block();
        _ = setsid();
        close_all_but([orders.as_fd(), kept]);
        let mut events = [PollFd::new(orders.as_fd(), PollFlags::POLLIN)];
        let is_late = ppoll(&mut events, patience.map(Into::into), None) == Ok(0);
        if is_late || read(&orders, &mut [0]) != Ok(1) {
            undo();
        }
        // SAFETY: the call has no preconditions, and runs none of the parent's destructors.
        unsafe { libc::_exit(0) }
    }
}

/// Closes the child's copies of the parent's descriptors, whose locks and sockets must end with the
/// parent.
fn close_all_but(kept: [BorrowedFd<'_>; 2]) {
    let mut kept = kept.map(|fd| fd.as_raw_fd().cast_unsigned());
    kept.sort_unstable();
    for (first, end) in [(0, kept[0]), (kept[0] + 1, kept[1]), (kept[1] + 1, u32::MAX)] {
        if first < end {
            // SAFETY: the child never returns to the code that owns these descriptors.
            unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) };
        }
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // It fails if the child's patience has run out.
        _ = self.pipe.write_all(&[0]);
        _ = waitpid(self.child, None);
    }
}
