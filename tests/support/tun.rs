//! Two TUN devices joined by this process, as a VPN would join them.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};

use super::Site;

/// Carries packets until it is dropped.
pub(crate) struct Tunnel {
    is_open: Arc<AtomicBool>,
}

impl Tunnel {
    /// Each end is a machine, and the name of the device to make there.
    pub(crate) fn open(site: &Site, ends: [(&str, &str); 2]) -> Self {
        let [near, far] = ends.map(|(machine, name)| site.inside(machine, || make_device(name)));
        let is_open = Arc::new(AtomicBool::new(true));
        for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
            let is_open = is_open.clone();
            std::thread::spawn(move || carry(&from, &to, &is_open));
        }
        Self { is_open }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.is_open.store(false, Ordering::Relaxed);
    }
}

fn make_device(name: &str) -> File {
    let device = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    // SAFETY: the structure holds only integers and a raw pointer, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF takes a pointer to an `ifreq`, and this one outlives the call.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    device
}

fn carry(mut from: &File, mut to: &File, is_open: &AtomicBool) {
    const CHECK_EVERY_MS: u8 = 100;
    let mut packet = vec![0; usize::from(u16::MAX)];
    while is_open.load(Ordering::Relaxed) {
        let mut readable = [PollFd::new(from.as_fd(), PollFlags::POLLIN)];
        if poll(&mut readable, CHECK_EVERY_MS) == Ok(1) {
            let Ok(length) = from.read(&mut packet) else { return };
            // A device that is still down refuses packets.
            _ = to.write(&packet[..length]);
        }
    }
}
