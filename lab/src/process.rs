//! Finds programs, and finds and ends the processes of a namespace.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::interrupt::wait_for;

/// Looks in the PATH, and where root's programs are.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        std::env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
    folders.map(|folder| folder.join(name)).find(|file| file.is_file())
}

/// The device and inode of a namespace's file tell it from any other namespace.
fn identity(namespace: impl AsRef<Path>) -> Option<(u64, u64)> {
    fs::metadata(namespace).ok().map(|file| (file.dev(), file.ino()))
}

/// `None` for a process that has ended.
fn namespace_of(pid: Pid) -> Option<(u64, u64)> {
    identity(format!("/proc/{pid}/ns/net"))
}

/// A dying process leaves its namespace while its lock and sockets are still open. They close as its
/// last thread ends.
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
        let entries = fs::read_dir("/proc")?.flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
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

pub(crate) fn is_in(pid: Pid, namespace: &Path) -> bool {
    namespace_of(pid).is_some_and(|found| Some(found) == identity(namespace))
}

/// Kills a process with SIGKILL, and waits until it has gone.
pub(crate) fn kill_and_wait(pid: Pid) -> Result<()> {
    kill(pid, Signal::SIGKILL)?;
    wait_for(Duration::from_secs(30), || {
        Ok(holds_files(pid).then(|| format!("process {pid} has not ended")))
    })?;
    reap(pid);
    Ok(())
}
