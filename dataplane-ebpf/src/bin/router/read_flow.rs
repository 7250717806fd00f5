//! Reads the flow of the packet in hand, once.

use aya_ebpf::bindings::xdp_md;

use crate::flow::Flow;
use crate::work::Job;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_flow(ctx: *mut xdp_md) -> u32 {
    let Some(job) = Job::new(ctx) else { return 0 };
    job.work.has_flow = 1;
    let offset = job.work.ip_offset();
    match Flow::read_header(job.frame, offset, job.work.length) {
        Ok(flow) => job.work.flow = flow.with_ports(job.frame, flow.payload_offset(offset)),
        Err(family) => job.work.flow.family = family,
    }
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

    #[inline(always)]
    pub(crate) fn pick(&mut self, total: u32, shift: u32) -> u32 {
        let slot = self.slot();
        self.flow().pick(slot, total, shift)
    }
}
