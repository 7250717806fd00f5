//! Finishes the checksums that a kernel behind a veth left to the hardware.
//!
//! XDP cannot see the kernel's note of that. But such a checksum field holds the sum of the
//! pseudo-header, and finishing one that holds it by chance changes nothing.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_csum_diff;
use sidestep_dataplane_ebpf::frame::{FRAGMENT, ICMP, ICMPV6, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Event, MAX_FRAME, wiring};

use crate::flow::{Flow, Halves};
use crate::support::{Bytes, Frame};
use crate::work::{Job, NOWHERE};

// In a tunnel, the unfinished checksum may be that of the inner packet.
const VXLAN: u16 = 4789;
const OLD_VXLAN: u16 = 8472;
const GENEVE: u16 = 6081;
const CHUNK: usize = 128;

#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// Returns 1 if the checksum is now finished.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn finish_checksum(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx).filter(|job| job.work.flow.is_ip()) else { return 0 };
    match job.work.flow.checksum(job.frame, job.work.flow.payload_offset(job.work.ip_offset())) {
        Checksum::Finished => 1,
        Checksum::Unfinished => job.sum_payload().is_some().into(),
        Checksum::Unknown => 0,
    }
}

#[derive(PartialEq)]
pub(crate) enum Checksum {
    Finished,
    Unfinished,
    /// Only the kernel can be sure.
    Unknown,
}

impl Flow {
    #[inline(always)]
    pub(crate) fn checksum(&self, frame: Frame, payload_offset: usize) -> Checksum {
        match self.protocol as u8 {
            TCP | UDP if !matches!(self.udp_port(), VXLAN | OLD_VXLAN | GENEVE) => {}
            ICMP | ICMPV6 | FRAGMENT => return Checksum::Finished,
            _ => return Checksum::Unknown,
        }
        match self.holds_pseudo_header(frame, payload_offset) {
            Some(true) => Checksum::Unfinished,
            Some(false) => Checksum::Finished,
            None => Checksum::Unknown,
        }
    }

    /// Whether the place of a TCP or UDP checksum holds the sum of the pseudo-header.
    #[inline(always)]
    pub(crate) fn holds_pseudo_header(&self, frame: Frame, payload_offset: usize) -> Option<bool> {
        let field = u64::from(self.checksum_field(frame, payload_offset)?.get::<u16, 0>());
        let words = |Halves(a, b)| (a & 0xffff_ffff) + (a >> 32) + (b & 0xffff_ffff) + (b >> 32);
        let length_and_protocol = self.length - self.header_length + self.protocol;
        let pseudo_header =
            words(self.source) + words(self.destination) + u64::from(length_and_protocol.to_be());
        // One's complement sums are remainders, with all ones for 0.
        Some((pseudo_header - 1) % 0xffff + 1 == field)
    }

    #[inline(always)]
    fn checksum_field(&self, frame: Frame, payload_offset: usize) -> Option<Bytes<2>> {
        frame.at(payload_offset + if self.protocol == u32::from(TCP) { 16 } else { 6 })
    }
}

impl Job {
    /// False for a packet that only the kernel can be sure of.
    #[inline(always)]
    pub(crate) fn finish_checksum(&mut self) -> bool {
        let is_from_veth = self.port(self.work.port_in).wiring.get() & wiring::VETH != 0;
        self.work.port_in == NOWHERE || !is_from_veth || self.call(|ctx| finish_checksum(ctx)) == 1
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
            sum = sum_chunk(
                self.frame.0,
                self.work.ip_offset() as u32 + start + done,
                length - done,
                sum,
            );
        }
        // RFC 768: a checksum of zero is sent as all ones.
        let checksum = !fold(sum.into());
        self.work
            .flow
            .checksum_field(self.frame, flow.payload_offset(self.work.ip_offset()))?
            .set::<u16, 0>(if checksum == 0 { 0xffff } else { checksum });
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
    Frame(ctx).copy_to(&mut chunk.0, offset, length);
    let bytes = chunk.0.as_mut_ptr().cast();
    // SAFETY: the buffer holds `CHUNK` bytes, and the first may be null if its size is 0.
    unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, bytes, CHUNK as u32, sum) as u32 }
}
