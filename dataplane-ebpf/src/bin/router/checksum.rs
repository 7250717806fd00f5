//! Finishes the checksums that a kernel behind a veth left to the hardware.
//!
//! XDP cannot see the kernel's note of that. But such a checksum field holds the sum of the
//! pseudo-header, and finishing one that holds it by chance changes nothing.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_csum_diff;
use sidestep_dataplane_ebpf::router::{Event, MAX_FRAME, wiring};

use crate::flow::Checksum;
use crate::job::Job;
use crate::support::Frame;
use crate::work::NO_PORT;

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
extern "C" fn finish_checksum_global(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx).filter(|job| job.work.flow.is_ip()) else { return 0 };
    match job.work.flow.checksum(job.frame, job.work.flow.payload_offset(job.work.ip_offset())) {
        Checksum::Finished => 1,
        Checksum::Unfinished => sum_payload(&mut job).is_some().into(),
        Checksum::Unknown => 0,
    }
}

/// Returns false for a packet whose checksum only the kernel can be sure of.
#[inline(always)]
pub(crate) fn finish_checksum(job: &mut Job) -> bool {
    let is_from_veth = job.port(job.work.port_in).wiring.get() & wiring::VETH != 0;
    job.work.port_in == NO_PORT || !is_from_veth || job.call(|ctx| finish_checksum_global(ctx)) == 1
}

#[inline(always)]
fn sum_payload(job: &mut Job) -> Option<()> {
    let flow = &job.work.flow;
    let (start, length) = (flow.header_length, flow.length - flow.header_length);
    let mut sum = 0;
    for done in (0..MAX_FRAME as u32).step_by(CHUNK) {
        if done >= length {
            break;
        }
        sum =
            sum_chunk(job.frame.0, job.work.ip_offset() as u32 + start + done, length - done, sum);
    }
    // RFC 768: a checksum of zero is sent as all ones.
    let checksum = !fold(sum.into());
    job.work
        .flow
        .checksum_field(job.frame, flow.payload_offset(job.work.ip_offset()))?
        .set::<u16, 0>(if checksum == 0 { 0xffff } else { checksum });
    job.count(Event::ChecksumFinished);
    Some(())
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
