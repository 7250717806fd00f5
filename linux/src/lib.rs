//! Thin, safe wrappers around the kernel.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod ethtool;
mod files;
mod janitor;
mod namespace;
mod netlink;
mod packet;
mod privilege;
pub mod queues;
mod sniffer;
mod sysfs;

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::time::ClockId;

pub use ethtool::Offload;
pub use files::{mount_bpffs, read_sysctl, sysctl};
pub use janitor::Janitor;
pub use namespace::Namespace;
pub use netlink::{
    Address, Chain, Change, End, FibHop, FibKey, FibNotice, FibObject, FibPlace, FibRoute,
    FibTarget, Hook, Hooked, Interface, Kind, Neighbour, Netlink, OwnKey, OwnKind, OwnProtocol,
    Qdisc, Route, RoutingRule, Rule, RuleAction, TableRoute, Target, XdpFeatures, XdpMode,
    XdpSurvey, program_name,
};
pub use packet::PacketSocket;
pub use privilege::{make_real_time, missing_capabilities, require_root};
pub use queues::cpu_count;
pub use sniffer::{Sniffed, Sniffer};
pub use sysfs::Sysfs;

/// The monotonic clock, which XDP programs read too.
pub fn since_boot() -> Duration {
    ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}

pub type Mac = [u8; 6];

pub fn format_mac(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// A MAC address as the maps hold it.
pub fn mac_word(mac: Mac) -> u64 {
    u64::from_le_bytes([mac[0], mac[1], mac[2], mac[3], mac[4], mac[5], 0, 0])
}

pub fn word_mac(word: u64) -> Mac {
    std::array::from_fn(|index| word.to_le_bytes()[index])
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn set_option<T>(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: &T,
) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })
}
