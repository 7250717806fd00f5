//! The slow path: copies of frames for the agent, and log lines. Both are rate-limited.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_log_ebpf::macro_support::{AYA_LOGS, Argument, Field, Header, Level, LogValueLength};
use sidestep_dataplane_ebpf::router::{Drop, Event, MAX_FRAME, Punt, PuntHeader};

use crate::job::Job;
use crate::maps::{PUNTS, this_cpu};
use crate::support::{now, publish};
use crate::verdict::Verdict;

/// For each reason and CPU: 5,000 frames a second, in bursts of up to 32.
const PUNT_INTERVAL_NS: u64 = 200_000;
const PUNT_BURST: u64 = 32;
const LOG_INTERVAL_NS: u64 = 1_000_000_000;

#[map]
static OUTBOX: PerCpuArray<Outbox> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
struct Outbox {
    punts_paid_until: [u64; 8],
    log_paid_until: u64,
    record: Record,
}

#[repr(C)]
struct Record {
    header: PuntHeader,
    frame: [u8; MAX_FRAME],
}

/// Limits a rate by the generic cell rate algorithm.
#[inline(always)]
fn may_spend(paid_until: &mut u64, interval: u64, burst: u64) -> bool {
    let now = now();
    let allowed = *paid_until < now + interval * (burst - 1) + 1;
    if allowed {
        *paid_until = now.max(*paid_until) + interval;
    }
    allowed
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn punt(ctx: *mut xdp_md, reason: u32, detail: u32) -> u32 {
    let (Some(mut job), Some(outbox)) = (Job::new(ctx), this_cpu(&OUTBOX, 0)) else { return 0 };
    if !may_spend(&mut outbox.punts_paid_until[reason as usize % 8], PUNT_INTERVAL_NS, PUNT_BURST) {
        return 0;
    }
    let record = &mut outbox.record;
    record.header = PuntHeader { reason, port: job.work.port_in, detail };
    let Some(length) = job.frame.copy_to(&mut record.frame, 0, job.work.length) else { return 0 };
    if publish(&PUNTS, record, size_of::<PuntHeader>() + length, 0) {
        job.count(Event::ToAgent);
    }
    1
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn log_failure(port: u32) -> u32 {
    let Some(outbox) = this_cpu(&OUTBOX, 0) else { return 0 };
    if !may_spend(&mut outbox.log_paid_until, LOG_INTERVAL_NS, 1) {
        return 0;
    }
    write_log_line(&mut outbox.record.frame, port)
        .is_some_and(|length| publish(&AYA_LOGS, &mut outbox.record.frame, length, 0))
        .into()
}

/// Writes what aya-log's `warn!` would, and returns its length. That macro picks its buffer's size
/// in a loop, for which Linux 7.3 verifies the whole program seven times.
#[inline(always)]
fn write_log_line(line: &mut [u8; MAX_FRAME], port: u32) -> Option<usize> {
    const TEXT: &str = "the kernel refused a frame for port ";
    let mut length = size_of::<LogValueLength>();
    let mut append = |bytes: &[u8]| {
        line.get_mut(length..length + bytes.len())?.copy_from_slice(bytes);
        length += bytes.len();
        Some(())
    };
    Header::new("router", Level::Warn, "router", "", 0, 2)?.with_bytes(&mut append)?;
    let (kind, text) = TEXT.as_argument();
    Field::new(kind, text)?.with_bytes(&mut append)?;
    let (kind, number) = port.as_argument();
    Field::new(kind, number)?.with_bytes(&mut append)?;
    *line.first_chunk_mut()? = (length as LogValueLength).to_ne_bytes();
    Some(length)
}

#[inline(always)]
pub(crate) fn copy_to_agent(job: &mut Job, reason: Punt, detail: u32) {
    job.call(|ctx| punt(ctx, reason as u32, detail));
}

#[inline(always)]
pub(crate) fn hand_to_agent(job: &mut Job, reason: Punt) -> Verdict {
    copy_to_agent(job, reason, 0);
    Verdict::DROP
}

/// Drops a packet whose sender should hear why.
#[inline(always)]
pub(crate) fn refuse(job: &mut Job, counter: Drop, reason: Punt, mtu: u32) -> Verdict {
    copy_to_agent(job, reason, mtu);
    job.drop(counter)
}

#[inline(always)]
pub(crate) fn fail_to_send<W>(job: &mut Job<W>, port: u32) -> Verdict {
    log_failure(port);
    job.drop(Drop::SendFailed)
}
