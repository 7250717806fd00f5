//! Puts programs on an interface's tc hooks, where they stay for as long as the interface does.
//!
//! From Linux 6.6 that is tcx, which needs no qdisc. Before it, a filter goes on a `clsact` qdisc.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use nix::errno::Errno;

use super::Netlink;
use super::raw::{Body, attribute, number, text};

/// Our programs' names begin so, which is how a later agent knows them.
const OUR_NAMES: &str = "sidestep";
/// Our filter's place. `tc` gives a filter with no priority one just below the lowest, or else 49152.
const PRIORITY: u32 = 7470;
const HANDLE: u32 = 1;

/// From `linux/pkt_sched.h` and `linux/pkt_cls.h`.
const CLSACT: u32 = 0xffff_fff1;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const DIRECT_ACTION: u32 = 1;

/// From `linux/bpf.h`.
const ATTACH: u32 = 8;
const DETACH: u32 = 9;
const OPEN_PROGRAM: u32 = 13;
const DESCRIBE: u32 = 15;
const QUERY: u32 = 16;
const REPLACE: u32 = 1 << 2;
const MOST_PROGRAMS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress,
    Egress,
}

/// A program or a filter on a hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hooked {
    /// 0 for a filter that is no program.
    pub program: u32,
    pub is_ours: bool,
}

impl Hook {
    pub const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    /// `BPF_TCX_INGRESS` or `BPF_TCX_EGRESS`.
    fn of_tcx(self) -> u32 {
        46 + self as u32
    }

    /// The parent that a filter on this hook of a `clsact` qdisc names.
    fn parent(self) -> u32 {
        0xffff_fff2 + self as u32
    }
}

/// # Safety
///
/// Any pointer among the `words` must be valid for what the command does with it.
unsafe fn bpf(command: u32, words: &mut [u32]) -> io::Result<i32> {
    // SAFETY: the pointer and the length describe `words`, and the caller vouches for their content.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, words.as_mut_ptr(), size_of_val(words)) };
    Ok(Errno::result(result)? as i32)
}

/// A pointer, as the two words that it takes in a `union bpf_attr`.
fn halves<T>(pointer: *mut T) -> [u32; 2] {
    let bytes = (pointer as u64).to_ne_bytes();
    [0, 1].map(|half| u32::from_ne_bytes(bytes.as_chunks().0[half]))
}

fn open_program(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: the command takes only integers, and returns a descriptor that nothing else owns.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(OPEN_PROGRAM, &mut [id, 0, 0])?)) }
}

/// The name of a loaded program, as far as the kernel keeps it.
pub fn program_name(id: u32) -> io::Result<String> {
    let (program, mut info) = (open_program(id)?, [0_u8; 80]);
    let [low, high] = halves(info.as_mut_ptr());
    // SAFETY: the kernel writes at most the 80 bytes that it is told of, and follows no null pointer in them.
    unsafe { bpf(DESCRIBE, &mut [program.as_raw_fd() as u32, 80, low, high]) }?;
    Ok(text(&info[64..]))
}

fn hooked(program: u32) -> Hooked {
    Hooked { program, is_ours: program_name(program).is_ok_and(|name| name.starts_with(OUR_NAMES)) }
}

/// `None` on a kernel without tcx.
fn on_tcx(ifindex: u32, hook: Hook) -> io::Result<Option<Vec<Hooked>>> {
    let mut ids = [0_u32; MOST_PROGRAMS];
    let [low, high] = halves(ids.as_mut_ptr());
    let mut query = [0; 16];
    query[..7].copy_from_slice(&[ifindex, hook.of_tcx(), 0, 0, low, high, MOST_PROGRAMS as u32]);
    // SAFETY: the kernel writes at most as many ids as it is told that there is room for.
    match unsafe { bpf(QUERY, &mut query) } {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Some(Vec::new())),
        Err(error) => Err(error),
        Ok(_) => Ok(Some(ids.into_iter().take(query[6] as usize).map(hooked).collect())),
    }
}

fn change_tcx(
    command: u32,
    ifindex: u32,
    hook: Hook,
    program: BorrowedFd,
    old: Option<OwnedFd>,
) -> io::Result<()> {
    let (flags, old_fd) = old.as_ref().map_or((0, 0), |old| (REPLACE, old.as_raw_fd() as u32));
    let mut words = [ifindex, program.as_raw_fd() as u32, hook.of_tcx(), flags, old_fd];
    // SAFETY: these commands take only integers.
    unsafe { bpf(command, &mut words) }.map(drop)
}

fn about(ifindex: u32, handle: u32, parent: u32, info: u32) -> Body {
    Body([0, ifindex, handle, parent, info].map(u32::to_ne_bytes).concat())
}

fn our_filter(ifindex: u32, hook: Hook) -> Body {
    let info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    about(ifindex, HANDLE, hook.parent(), info).with(libc::TCA_KIND, b"bpf\0")
}

impl Netlink {
    pub fn hooked(&self, ifindex: u32, hook: Hook) -> io::Result<Vec<Hooked>> {
        let read = |body: &[u8]| {
            // Each priority is listed once by itself, with no handle.
            if number(body.get(8..)?)? == 0 {
                return None;
            }
            let find = |kind| attribute(body.get(20..)?, kind);
            let options =
                find(libc::TCA_OPTIONS).filter(|_| find(libc::TCA_KIND) == Some(b"bpf\0"));
            let program = options.and_then(|it| attribute(it, TCA_BPF_ID)).and_then(number);
            Some(hooked(program.unwrap_or(0)))
        };
        let filters =
            self.list(libc::RTM_GETTFILTER, &about(ifindex, 0, hook.parent(), 0), read)?;
        Ok([on_tcx(ifindex, hook)?.unwrap_or_default(), filters].concat())
    }

    /// Replaces an earlier program of ours in one step, which loses no packet.
    pub fn set_hook(&self, ifindex: u32, hook: Hook, program: BorrowedFd) -> io::Result<()> {
        if let Some(present) = on_tcx(ifindex, hook)? {
            let old = present.iter().find(|it| it.is_ours).map(|it| open_program(it.program));
            return change_tcx(ATTACH, ifindex, hook, program, old.transpose()?);
        }
        let qdisc = about(ifindex, 0xffff_0000, CLSACT, 0).with(libc::TCA_KIND, b"clsact\0");
        match self.order(libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, &qdisc) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                if self.qdiscs()?.iter().any(|it| it.ifindex == ifindex && it.kind == "ingress") {
                    return Err(io::Error::other(
                        "it has an `ingress` qdisc; use `clsact` instead",
                    ));
                }
            }
            outcome => outcome?,
        }
        let options = Body::default()
            .with_number(TCA_BPF_FD, program.as_raw_fd() as u32)
            .with(TCA_BPF_NAME, b"sidestep\0")
            .with_number(TCA_BPF_FLAGS, DIRECT_ACTION);
        let filter = our_filter(ifindex, hook).with(libc::TCA_OPTIONS, &options.0);
        self.order(libc::RTM_NEWTFILTER, NLM_F_CREATE, &filter)
    }

    /// Takes our programs off an interface, and with them a qdisc that nothing else uses.
    /// Returns whether it had any.
    pub fn clear_hooks(&self, ifindex: u32) -> io::Result<bool> {
        let (mut had_ours, mut has_filters, mut has_others) = (false, false, false);
        for hook in Hook::BOTH {
            for ours in on_tcx(ifindex, hook)?.into_iter().flatten().filter(|it| it.is_ours) {
                change_tcx(DETACH, ifindex, hook, open_program(ours.program)?.as_fd(), None)?;
                had_ours = true;
            }
            let left = self.hooked(ifindex, hook)?;
            if left.iter().any(|it| it.is_ours) {
                self.order(libc::RTM_DELTFILTER, 0, &our_filter(ifindex, hook))?;
                has_filters = true;
            }
            has_others |= left.iter().any(|it| !it.is_ours);
        }
        if has_filters && !has_others {
            self.order(libc::RTM_DELQDISC, 0, &about(ifindex, 0, CLSACT, 0))?;
        }
        Ok(had_ours || has_filters)
    }
}
