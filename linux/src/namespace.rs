//! Network namespaces, kept alive by a bind mount.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

const OF_THIS_THREAD: &str = "/proc/thread-self/ns/net";

pub struct Namespace(File);

impl Namespace {
    /// Makes a namespace that ends with its last user.
    pub fn unnamed() -> Result<Self> {
        on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            Self::open(Path::new(OF_THIS_THREAD))
        })
    }

    pub fn create(path: &Path) -> Result<Self> {
        File::create(path)?;
        let namespace = Self::unnamed()?;
        namespace.run(|| {
            Ok(mount(Some(OF_THIS_THREAD), path, None::<&str>, MsFlags::MS_BIND, None::<&str>)?)
        })?;
        Ok(namespace)
    }

    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(File::open(path).with_context(|| format!("cannot open {}", path.display()))?))
    }

    /// Runs `work` inside. A socket that it opens stays inside, whichever thread uses it later.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_a_thread(|| {
            self.enter()?;
            work()
        })
    }

    /// Moves the calling thread inside.
    pub fn enter(&self) -> std::io::Result<()> {
        Ok(setns(&self.0, CloneFlags::CLONE_NEWNET)?)
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
