//! Follows the rules of a router whose neighbours are strangers.

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::FIRST_LABEL;
use sidestep_dataplane_ebpf::router::{Labels, Row, row};

use crate::maps::LISTS;
use crate::rules::{Next, find_row};
use crate::work::{Job, NOWHERE, START_AGAIN, suspects};

/// Returns a [`Next`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_up_standard(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return 0 };
    job.find_way().unwrap_or_else(|| Next::Verdict(job.leave_to_kernel())).number()
}

impl Job {
    #[inline(always)]
    pub(crate) fn look_up_standard(&mut self) -> u32 {
        self.call(|ctx| look_up_standard(ctx))
    }

    /// The kernel gets the frame as it came, unless a suspect port may have a way for it.
    #[inline(always)]
    pub(crate) fn leave_to_kernel(&mut self) -> u32 {
        if self.work.suspects == suspects::AVOIDED {
            return START_AGAIN;
        }
        if self.work.port_in == NOWHERE {
            // The kernel is about to count this router a second time.
            self.set_ip_ttl(self.work.ttl.min(255));
        }
        self.pass()
    }

    #[inline(always)]
    fn find_way(&mut self) -> Option<Next> {
        let top = *self.work.label(0);
        if top < FIRST_LABEL {
            return Some(self.reserved(top));
        }
        let rule = find_row(self.slot(), top)?;
        let dead = match rule.kind {
            row::POP => {
                self.work.pop(1);
                return Some(Next::Again);
            }
            row::SWAP => {
                let member = if rule.count > 1 { self.pick(rule.count.into(), 0) } else { 0 };
                let swap = LISTS.get(rule.swaps + member)?;
                if self.can_take(swap) {
                    return Some(self.leave_by(swap));
                }
                u32::from(swap.port)
            }
            _ => return None,
        };
        let alternative = self.choose(find_row(self.slot(), Row::failover_key(dead, top))?)?;
        self.work.avoided = dead + 1;
        Some(self.leave_by(alternative))
    }

    #[inline(always)]
    pub(crate) fn can_take(&mut self, way: &Labels) -> bool {
        let (below, port) = (self.work.depth - 1, u32::from(way.port));
        (below == 0 || way.needs_last_label == 0)
            && below + u32::from(way.depth) <= self.max_depth(port)
            && self.is_open(port)
    }

    #[inline(always)]
    fn leave_by(&mut self, way: &Labels) -> Next {
        self.work.pop(1);
        self.work.push(way);
        self.work.port_out = way.port.into();
        Next::Send
    }
}
