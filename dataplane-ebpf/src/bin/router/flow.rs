//! Reads the IP header under the labels, which plain transit never needs.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::maps::lpm_trie::Key;
use sidestep_dataplane_ebpf::frame::{FRAGMENT, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Address, PrefixKey};

use crate::work::Job;

/// What `family` holds for a payload that is not IP, or is cut short.
pub(crate) const NOT_IP: u32 = 0;
pub(crate) const TRUNCATED: u32 = 1;

#[repr(C)]
pub(crate) struct Flow {
    /// 4 or 6, if the packet is whole.
    pub family: u32,
    pub hash: u32,
    pub length: u32,
    pub ttl: u32,
    pub header_length: u32,
    /// What directly follows the IP header; [`FRAGMENT`] for a fragment of either family.
    pub protocol: u32,
    /// 0 unless it is UDP.
    pub udp_port: u32,
    pub source: Address,
    pub destination: Address,
}

impl Flow {
    #[inline(always)]
    pub(crate) fn is_ip(&self) -> bool {
        self.family >= 4
    }

    /// The destination, for a longest-prefix match.
    #[inline(always)]
    pub(crate) fn key(&self, slot: u32) -> Key<PrefixKey> {
        let (slot, family) = (slot as u16, self.family as u16);
        let bits = 8 * size_of::<PrefixKey>() as u32;
        Key::new(bits, PrefixKey { slot, family, address: self.destination })
    }
}

#[inline(always)]
fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b1);
    product ^ (product >> 15)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_flow(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return 0 };
    job.work.has_flow = 1;
    job.work.flow.hash = 0;
    job.work.flow.family = job.read_ip().unwrap_or(TRUNCATED);
    job.work.flow.family
}

impl Job {
    #[inline(always)]
    pub(crate) fn flow(&mut self) -> &Flow {
        if self.work.has_flow == 0 {
            self.call(|ctx| read_flow(ctx));
        }
        &self.work.flow
    }

    /// A number below `total`, from the 16 bits of the salted flow hash that start at `shift`.
    #[inline(always)]
    pub(crate) fn pick(&mut self, total: u32, shift: u32) -> u32 {
        let salted = mix(mix(self.flow().hash, self.slot().sid.get()), 0);
        ((salted >> shift & 0xffff) * total) >> 16
    }

    #[inline(always)]
    fn read_ip(&mut self) -> Option<u32> {
        let (frame, offset, frame_length) = (self.frame, self.work.ip_offset(), self.work.length);
        let flow = &mut self.work.flow;
        let first: u8 = frame.at::<2>(offset)?.get::<_, 0>();
        let family = u32::from(first >> 4);
        let (header_length, protocol) = match family {
            4 => {
                let ip = frame.at::<20>(offset)?;
                flow.length = ip.be16::<2>().into();
                flow.ttl = ip.get::<u8, 8>().into();
                flow.source = [ip.get::<_, 12>(), 0, 0, 0];
                flow.destination = [ip.get::<_, 16>(), 0, 0, 0];
                // Only a first fragment has ports, and all fragments must take one path.
                let is_fragment = ip.be16::<6>() & 0x3fff != 0;
                (
                    usize::from(first & 15) * 4,
                    if is_fragment { FRAGMENT } else { ip.get::<u8, 9>() },
                )
            }
            6 => {
                let ip = frame.at::<40>(offset)?;
                flow.length = u32::from(ip.be16::<4>()) + 40;
                flow.ttl = ip.get::<u8, 7>().into();
                flow.source =
                    [ip.get::<_, 8>(), ip.get::<_, 12>(), ip.get::<_, 16>(), ip.get::<_, 20>()];
                flow.destination =
                    [ip.get::<_, 24>(), ip.get::<_, 28>(), ip.get::<_, 32>(), ip.get::<_, 36>()];
                (40, ip.get::<u8, 6>())
            }
            _ => return Some(NOT_IP),
        };
        let is_whole = header_length >= 20
            && header_length as u32 <= flow.length
            && offset as u32 + flow.length <= frame_length;
        if !is_whole {
            return None;
        }
        let ports = match (protocol, frame.at::<4>(offset + header_length)) {
            (TCP | UDP, Some(ports)) => u32::from_be(ports.get::<_, 0>()),
            _ => 0,
        };
        (flow.header_length, flow.protocol) = (header_length as u32, protocol.into());
        flow.udp_port = if protocol == UDP { ports & 0xffff } else { 0 };
        let fold = |words: &Address| u32::from_be(words[0] ^ words[1] ^ words[2] ^ words[3]);
        flow.hash = mix(mix(mix(0, fold(&flow.source)), fold(&flow.destination)), ports);
        Some(family)
    }
}
