//! Reads an interface's carrier without the kernel's lock.
//!
//! The kernel removes the routes over an interface before it announces a lost carrier, and holds
//! that lock meanwhile. With FRR's next-hop objects, that takes longer the more routes there are.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::fcntl::OFlag;
use nix::net::if_::if_indextoname;
use sidestep_linux::Sysfs;

pub(super) struct Carrier {
    changes: File,
    /// Whether the count of changes is odd while there is a carrier.
    is_odd_when_up: Option<bool>,
}

impl Carrier {
    pub(super) fn open(sysfs: &Sysfs, ifindex: u32, is_up: bool) -> Option<Self> {
        let name = if_indextoname(ifindex).ok()?;
        let changes = sysfs.file(name.to_str().ok()?, "carrier_changes", OFlag::O_RDONLY).ok()?;
        let mut carrier = Self { changes, is_odd_when_up: None };
        if is_up {
            carrier.note_up();
        }
        Some(carrier)
    }

    /// Takes the carrier to be up now. If the notice that said so was out of date, a later one
    /// corrects this.
    pub(super) fn note_up(&mut self) {
        self.is_odd_when_up = self.is_odd();
    }

    pub(super) fn is_lost(&self) -> bool {
        self.is_odd_when_up.is_some_and(|when_up| self.is_odd() == Some(!when_up))
    }

    fn is_odd(&self) -> Option<bool> {
        let mut text = [0; 16];
        let length = self.changes.read_at(&mut text, 0).ok()?;
        Some(text[..length].trim_ascii_end().last()? % 2 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig::Rig;
    use crate::xdp::tests::with_rig;

    #[test]
    fn a_loss_shows_at_once_and_ends_with_it() {
        with_rig(1, |rig, _| {
            let sysfs = Sysfs::open().unwrap();
            let carrier = Carrier::open(&sysfs, Rig::ifindex(1), true).unwrap();
            let unsure = Carrier::open(&sysfs, Rig::ifindex(1), false).unwrap();
            for is_up in [true, false, true, false] {
                rig.netlink.set_up(Rig::ifindex(1) + 1, is_up).unwrap();
                assert_eq!(carrier.is_lost(), !is_up);
                assert!(!unsure.is_lost());
            }
        });
    }
}
