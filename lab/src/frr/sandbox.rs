//! Keeps FRR's programs from the machine's own FRR, and from each other's routers.
//!
//! No option moves mgmtd's sockets, the daemons' saved state or their crash logs. So each program
//! gets mount and UTS namespaces of its own, which end with it however it ends.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{chdir, fchdir, mkdir, sethostname};

/// The sandbox shows these folders empty. The first three are hidden whole, because FRR's own
/// folders in them may not exist, and making a mount point would change the machine. The last is
/// hidden because mgmtd would read the machine's configuration there.
const HIDDEN: [&str; 4] = ["/run", "/var/lib", "/var/tmp", "/etc/frr"];
/// Where the daemons of a router look for mgmtd.
const SOCKETS: &str = "/run/frr";
/// The kernel's limit.
const LONGEST_HOSTNAME: usize = 64;
const NONE: Option<&str> = None;

pub(super) struct Sandbox {
    folder: PathBuf,
    programs: PathBuf,
    /// The folders to make, parents first, so that `folder` and `programs` can be mounted again.
    mount_points: Vec<PathBuf>,
    hostname: Option<String>,
}

impl Sandbox {
    /// Both paths are canonical. They stay in view even if they are in a hidden folder.
    pub(super) fn new(folder: &Path, programs: &Path, hostname: Option<&str>) -> Self {
        let paths = [folder, programs, Path::new(SOCKETS)].into_iter().flat_map(Path::ancestors);
        let mut mount_points: Vec<_> = paths.map(Path::to_owned).collect();
        mount_points.sort();
        let hostname =
            hostname.map(|name| name[..name.floor_char_boundary(LONGEST_HOSTNAME)].into());
        Self { folder: folder.into(), programs: programs.into(), mount_points, hostname }
    }

    pub(super) fn confine(self, command: &mut Command) {
        // SAFETY: between fork and exec, `enter` only makes system calls, with paths short enough
        // for nix to copy on the stack.
        unsafe { command.pre_exec(move || Ok(self.enter()?)) };
    }

    fn enter(&self) -> nix::Result<()> {
        unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS)?;
        mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
        let hold = |path: &Path| open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty());
        let (folder, programs) = (hold(&self.folder)?, hold(&self.programs)?);
        for hidden in HIDDEN {
            match mount(Some("tmpfs"), hidden, Some("tmpfs"), MsFlags::empty(), NONE) {
                Ok(()) | Err(Errno::ENOENT) => {}
                Err(error) => return Err(error),
            }
        }
        for path in &self.mount_points {
            // Most exist. If one cannot be made, the mount on it fails.
            _ = mkdir(path, Mode::S_IRWXU);
        }
        for (held, place) in
            [(&programs, &*self.programs), (&folder, &*self.folder), (&folder, Path::new(SOCKETS))]
        {
            fchdir(held)?;
            mount(Some("."), place, NONE, MsFlags::MS_BIND, NONE)?;
        }
        chdir("/")?;
        self.hostname.iter().try_for_each(sethostname)
    }
}
