//! Finishes the checksums that a host behind a veth left to the hardware.
//!
//! XDP cannot see the kernel's note of that. But such a checksum field holds the sum of the
//! pseudo-header, and finishing one that holds it by chance changes nothing.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_csum_diff;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, FRAGMENT, ICMP, ICMPV6, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Event, MAX_FRAME};

use crate::support::Bytes;
use crate::work::Job;

/// VXLAN's two ports, and Geneve's. The unfinished checksum may be that of the inner packet.
const TUNNEL_PORTS: [u32; 3] = [4789, 8472, 6081];
const CHUNK: usize = 128;

#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// Returns 1 if it did.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn finish_checksum(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).and_then(|mut job| job.sum_payload()).is_some().into()
}

impl Job {
    /// False for a packet that only the kernel can be sure of.
    #[inline(always)]
    pub(crate) fn finish_checksum(&mut self) -> bool {
        let flow = &self.work.flow;
        let is_tunnel = TUNNEL_PORTS.contains(&flow.udp_port);
        match flow.protocol as u8 {
            ICMP | ICMPV6 | FRAGMENT => return true,
            TCP | UDP if !is_tunnel => {}
            _ => return false,
        }
        let Some(field) = self.checksum_field() else { return false };
        let words = |address: &[u32; 4]| address.iter().map(|&word| u64::from(word)).sum::<u64>();
        let length_and_protocol = flow.length - flow.header_length + flow.protocol;
        let pseudo_header =
            words(&flow.source) + words(&flow.destination) + u64::from(length_and_protocol.to_be());
        field.get::<u16, 0>() != fold(pseudo_header) || self.call(|ctx| finish_checksum(ctx)) == 1
    }

    #[inline(always)]
    fn checksum_field(&self) -> Option<Bytes<2>> {
        let flow = &self.work.flow;
        let within = if flow.protocol == u32::from(TCP) { 16 } else { 6 };
        self.frame.at(ETHERNET_LEN + (flow.header_length as usize & 63) + within)
    }

    #[inline(always)]
    fn sum_payload(&mut self) -> Option<()> {
        let flow = &self.work.flow;
        let (start, length) = (flow.header_length, flow.length - flow.header_length);
        let mut sum = 0;
        for done in (0..MAX_FRAME as u32).step_by(CHUNK) {
            if done >= length {
                break;
            }
            sum = sum_chunk(self.frame.0, ETHERNET_LEN as u32 + start + done, length - done, sum);
        }
        // RFC 768: a checksum of zero is sent as all ones.
        let checksum = !fold(sum.into());
        self.checksum_field()?.set::<u16, 0>(if checksum == 0 { 0xffff } else { checksum });
        self.count(Event::ChecksumFinished);
        Some(())
    }
}

/// Adds up to [`CHUNK`] bytes of the frame to `sum`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn sum_chunk(ctx: *mut xdp_md, offset: u32, length: u32, sum: u32) -> u32 {
    #[repr(align(8))]
    struct Chunk([u8; CHUNK]);
    let mut chunk = Chunk([0; CHUNK]);
    crate::support::Frame(ctx).copy_to(&mut chunk.0, offset, length);
    let bytes = chunk.0.as_mut_ptr().cast();
    // SAFETY: the buffer holds `CHUNK` bytes, and the first may be null if its size is 0.
    unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, bytes, CHUNK as u32, sum) as u32 }
}
