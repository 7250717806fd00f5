//! The sysfs of the calling thread's network namespace, whatever is mounted at `/sys`.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

/// A mount of sysfs that is attached to no path.
pub struct Sysfs(OwnedFd);

impl Sysfs {
    pub fn open() -> io::Result<Self> {
        const CLOSE_ON_EXEC: libc::c_uint = 1;
        const CREATE: libc::c_uint = 6;
        let own = |result: libc::c_long| {
            // SAFETY: a call that succeeds returns a new descriptor, which nothing else owns.
            Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
        };
        // SAFETY: the name is a C string.
        let context =
            own(unsafe { libc::syscall(libc::SYS_fsopen, c"sysfs".as_ptr(), CLOSE_ON_EXEC) })?;
        let (fd, none) = (context.as_raw_fd(), std::ptr::null::<u8>());
        // SAFETY: this command takes no key and no value.
        Errno::result(unsafe { libc::syscall(libc::SYS_fsconfig, fd, CREATE, none, none, 0) })?;
        // SAFETY: the call takes only integers.
        Ok(Self(own(unsafe { libc::syscall(libc::SYS_fsmount, fd, CLOSE_ON_EXEC, 0) })?))
    }

    /// Opens one of an interface's files.
    pub fn file(&self, interface: &str, name: &str, access: OFlag) -> io::Result<File> {
        let path = format!("class/net/{interface}/{name}");
        Ok(openat(&self.0, &*path, access | OFlag::O_CLOEXEC, Mode::empty())?.into())
    }
}
