//! Applies the advice in neighbours' failure messages: a block, a detour, or the IGP's route.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::maps::lpm_trie::Key;
use sidestep_dataplane_ebpf::router::{AdviceKey, AdviceKind, Labels, MAX_REPAIRS};

use crate::fib::igp_port;
use crate::job::Job;
use crate::maps::ADVICE;
use crate::support::now;
use crate::work::NO_PORT;

/// Whether a port is open, and its neighbour has not blocked this traffic.
#[inline(always)]
pub(crate) fn is_usable(job: &mut Job, port: u32) -> bool {
    job.is_open(port)
        && (job.port(port).advice.get() == 0
            || ask_for_advice(job, port, false) != AdviceKind::Blocked)
}

/// Reads the flow first, which keeps the chain of calls short enough for Linux 6.1's stack.
#[inline(always)]
pub(crate) fn ask_for_advice(job: &mut Job, port: u32, follow: bool) -> AdviceKind {
    job.flow();
    AdviceKind::from_number(job.call(|ctx| consult_advice_global(ctx, port, follow.into())))
}

/// Returns the [`AdviceKind`] that applies. It is a detour or the IGP only if `follow` is set. A
/// detour's labels are then already on the stack.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn consult_advice_global(ctx: *mut xdp_md, port: u32, follow: u32) -> u32 {
    Job::new(ctx).map_or(0, |mut job| consult_advice(&mut job, port, follow != 0) as u32)
}

#[inline(always)]
fn consult_advice(job: &mut Job, port: u32, follow: bool) -> AdviceKind {
    let Some(advice) = find_advice(job, port) else { return AdviceKind::None };
    match AdviceKind::from_number(advice.advice.into()) {
        AdviceKind::Detour if follow && job.work.repairs < MAX_REPAIRS => {
            job.work.repairs += 1;
            (job.work.keep_waypoints, job.work.detoured) = (0, 1);
            job.work.pop(1);
            job.work.push(advice);
            job.work.took_advice = 1;
            AdviceKind::Detour
        }
        AdviceKind::UseIgp if follow => {
            // BPF has no recursion, so this cannot ask `is_usable`.
            let other = igp_port(job);
            let leads_on = other != NO_PORT
                && other != port
                && job.is_open(other)
                && find_advice(job, other)
                    .is_none_or(|advice| advice.advice != AdviceKind::Blocked as u8);
            if leads_on { AdviceKind::UseIgp } else { AdviceKind::None }
        }
        AdviceKind::Blocked => AdviceKind::Blocked,
        AdviceKind::None | AdviceKind::Detour | AdviceKind::UseIgp => AdviceKind::None,
    }
}

#[inline(always)]
fn find_advice(job: &mut Job, port: u32) -> Option<&'static Labels> {
    let egress = *job.work.label(job.work.depth - 1);
    let flow = &job.work.flow;
    let key = AdviceKey {
        egress,
        port: port as u16,
        family: flow.family as u16,
        address: flow.destination.words(),
    };
    let advice = ADVICE.get(Key::new(8 * size_of::<AdviceKey>() as u32, key))?;
    (now() < u64::from(advice.expires) * 1_000_000_000).then_some(advice)
}
