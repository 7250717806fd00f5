//! What `ethtool` reads and sets. Any socket will do for that, and it names the namespace.

use std::io;
use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

use crate::{Netlink, check};

/// From `linux/ethtool.h`.
const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_STATISTICS: u32 = 0x1d;
const GET_PRIVATE_FLAGS: u32 = 0x27;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const STATISTICS_NAMES: u32 = 1;
const PRIVATE_FLAG_NAMES: u32 = 2;
const FEATURE_NAMES: u32 = 4;
const STRING_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Offload {
    /// Turning it off turns TCP segmentation off too.
    TxChecksum,
    Gso,
    Gro,
    RxVlan,
    TxVlan,
    Lro,
}

impl Offload {
    /// Its name in `ethtool -K`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::TxChecksum => "tx",
            Self::Gso => "gso",
            Self::Gro => "gro",
            Self::RxVlan => "rxvlan",
            Self::TxVlan => "txvlan",
            Self::Lro => "lro",
        }
    }

    /// The command that reads it, and its bit in the answer. The command with the next number sets
    /// it.
    const fn place(self) -> (u32, u32) {
        match self {
            Self::TxChecksum => (0x16, 1),
            Self::Gso => (0x23, 1),
            Self::Gro => (0x2b, 1),
            Self::TxVlan => (0x25, 1 << 7),
            Self::RxVlan => (0x25, 1 << 8),
            Self::Lro => (0x25, 1 << 15),
        }
    }
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

impl Netlink {
    pub fn offload(&self, interface: &str, offload: Offload) -> io::Result<bool> {
        let (get, bit) = offload.place();
        Ok(self.exchange_value(interface, get, 0)? & bit != 0)
    }

    pub fn set_offload(&self, interface: &str, offload: Offload, on: bool) -> io::Result<()> {
        let (get, bit) = offload.place();
        let others = self.exchange_value(interface, get, 0)? & !bit;
        self.exchange_value(interface, get + 1, if on { others | bit } else { others }).map(drop)
    }

    /// Sets up a veth whose peer runs XDP. XDP does not finish a checksum that the sender left to
    /// the hardware, and a redirect into a veth is lost unless the peer polls, which GRO makes it
    /// do. Do this before the other end comes up, since that end reads these settings only then.
    pub fn set_offloads(&self, interface: &str, gro: bool) -> io::Result<()> {
        let settings = [(Offload::TxChecksum, false), (Offload::Gso, false), (Offload::Gro, gro)];
        settings.into_iter().try_for_each(|(offload, on)| self.set_offload(interface, offload, on))
    }

    /// Whether somebody has asked for GRO. A veth that runs XDP shows it as on either way.
    pub fn is_gro_requested(&self, interface: &str) -> io::Result<bool> {
        // The kernel has 64 features at most, in blocks of 32. Each block has four words.
        const MOST_FEATURES: usize = 256;
        let mut names = vec![0; 3 + MOST_FEATURES * STRING_LEN / 4];
        let mut blocks = vec![0; 2 + 4 * MOST_FEATURES / 32];
        (names[0], names[1]) = (GET_STRINGS, FEATURE_NAMES);
        (blocks[0], blocks[1]) = (GET_FEATURES, MOST_FEATURES as u32 / 32);
        for buffer in [&mut names, &mut blocks] {
            // SAFETY: each has room for four times the features that there are.
            unsafe { self.ethtool(interface, buffer) }?;
        }
        let gro = names[3..].chunks(STRING_LEN / 4).position(|name| text(name) == "rx-gro");
        Ok(gro.is_some_and(|bit| blocks[2 + 4 * (bit / 32) + 1] >> (bit % 32) & 1 == 1))
    }

    pub fn driver(&self, interface: &str) -> io::Result<String> {
        let mut info = [0; 196 / 4];
        info[0] = GET_DRIVER;
        // SAFETY: that is the size of a `struct ethtool_drvinfo`.
        unsafe { self.ethtool(interface, &mut info) }?;
        Ok(text(&info[1..][..STRING_LEN / 4]))
    }

    /// How many queues an interface sends by, as `ethtool -l` counts them.
    pub fn channels(&self, interface: &str) -> io::Result<u32> {
        let mut fields = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: that is the size of a `struct ethtool_channels`.
        unsafe { self.ethtool(interface, &mut fields) }?;
        let [.., sending, _, combined] = fields;
        Ok(sending + combined)
    }

    /// Whether one of a driver's own flags is on.
    pub fn has_private_flag(&self, interface: &str, flag: &str) -> io::Result<bool> {
        // The old interface has 32 flags at most, and no driver names more than a few dozen.
        const MOST_FLAGS: usize = 1024;
        let flags = self.exchange_value(interface, GET_PRIVATE_FLAGS, 0)?;
        let mut names = vec![0; 3 + MOST_FLAGS * STRING_LEN / 4];
        (names[0], names[1]) = (GET_STRINGS, PRIVATE_FLAG_NAMES);
        // SAFETY: it has room for many times the flags that any driver has.
        unsafe { self.ethtool(interface, &mut names) }?;
        let bit = names[3..].chunks(STRING_LEN / 4).take(32).position(|name| text(name) == flag);
        Ok(bit.is_some_and(|bit| flags >> bit & 1 == 1))
    }

    /// How many redirected frames a veth's peer has taken.
    pub fn veth_redirects(&self, interface: &str) -> io::Result<u64> {
        // The kernel writes as many counters as there are, whatever room it is told of.
        const MOST_COUNTERS: usize = 16 * 4096;
        if self.driver(interface)? != "veth" {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut names = vec![0; 3 + MOST_COUNTERS * STRING_LEN / 4];
        let mut values = vec![0; 2 + MOST_COUNTERS * 2];
        (names[0], names[1], values[0]) = (GET_STRINGS, STATISTICS_NAMES, GET_STATISTICS);
        for buffer in [&mut names, &mut values] {
            // SAFETY: a veth has at most 4,096 queues, and fewer than 16 counters for each.
            unsafe { self.ethtool(interface, buffer) }?;
        }
        let counters = names[3..].chunks(STRING_LEN / 4).zip(values[2..].as_chunks().0);
        let sent = counters.take(names[2] as usize).filter(|(name, _)| {
            let name = text(name);
            name.starts_with("tx_queue_") && name.ends_with("_xdp_xmit")
        });
        // Either half may be the low one, and the caller looks only for a change.
        Ok(sent.map(|(_, &[first, second])| u64::from(first) + u64::from(second)).sum())
    }

    fn exchange_value(&self, interface: &str, command: u32, value: u32) -> io::Result<u32> {
        let mut pair = [command, value];
        // SAFETY: every command that comes here takes a `struct ethtool_value`, which this is.
        unsafe { self.ethtool(interface, &mut pair) }?;
        Ok(pair[1])
    }

    /// # Safety
    ///
    /// `buffer` starts with a command, and has room for all that this reads and writes.
    unsafe fn ethtool(&self, interface: &str, buffer: &mut [u32]) -> io::Result<()> {
        // SAFETY: the structure holds only integers and a pointer, for which zero is valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
            *to = from as libc::c_char;
        }
        request.ifr_ifru.ifru_data = buffer.as_mut_ptr().cast();
        // SAFETY: the caller vouches for the buffer, which outlives the call.
        check(unsafe { libc::ioctl(self.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
    }
}
