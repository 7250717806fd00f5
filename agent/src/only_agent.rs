//! Keeps a network namespace to one agent, and tells whoever asks where that agent listens.
//!
//! The claim is a socket with an abstract name. Such a name belongs to the namespace, needs no
//! file, and goes with its process.

use std::ffi::OsString;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::socket::{
    AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket, sockopt,
};
use nix::unistd::geteuid;

const NAME: &[u8] = b"sidestep-agent";
const PATIENCE: Duration = Duration::from_secs(2);

/// The agent that has the claim.
pub(crate) struct Holder {
    pub pid: i32,
    stream: UnixStream,
}

impl Holder {
    /// Anybody can take an abstract name, so another user's process does not count.
    pub(crate) fn find() -> Option<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?;
        connect(socket.as_raw_fd(), &UnixAddr::new_abstract(NAME).ok()?).ok()?;
        let owner = getsockopt(&socket, sockopt::PeerCredentials).ok()?;
        let is_agent = [0, geteuid().as_raw()].contains(&owner.uid());
        is_agent.then(|| Self { pid: owner.pid(), stream: socket.into() })
    }

    /// Fails for an agent that is frozen.
    pub(crate) fn socket(self) -> Result<PathBuf> {
        self.stream.set_nonblocking(false)?;
        self.stream.set_read_timeout(Some(PATIENCE))?;
        let mut path = Vec::new();
        self.stream.take(4096).read_to_end(&mut path).context("it does not answer")?;
        Ok(OsString::from_vec(path).into())
    }
}

/// Where the agent of this network namespace listens, if one runs and says so.
pub fn local_socket() -> Option<PathBuf> {
    Holder::find()?.socket().ok()
}

/// The claim lasts until the process ends.
pub(crate) fn claim_namespace(run_dir: &Path) -> Result<()> {
    let listener = match UnixListener::bind_addr(&SocketAddr::from_abstract_name(NAME)?) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if let Some(Holder { pid, .. }) = Holder::find() {
                bail!(
                    "another agent runs in this network namespace, as process {pid}; stop it first"
                );
            }
            tracing::warn!(
                "some other program has the socket @sidestep-agent, so a second agent would not be refused"
            );
            return Ok(());
        }
        bound => bound.context("cannot claim this network namespace")?,
    };
    let path = std::path::absolute(run_dir.join("agent.sock"))?.into_os_string().into_vec();
    let answer = move || {
        for mut stream in listener.incoming().flatten() {
            // The caller may only have wanted to know who we are.
            _ = stream.write_all(&path);
        }
    };
    std::thread::Builder::new().name("claim".into()).stack_size(64 << 10).spawn(answer)?;
    Ok(())
}
