//! Chooses an alternative from the failover table of a port that cannot be used.

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::router::{LabelEntry, Labels, MAX_ALTERNATIVES, MAX_REPAIRS};

use crate::advice::is_usable;
use crate::job::Job;
use crate::label_table::find_entry;
use crate::maps::LISTS;
use crate::verdict::Next;

#[inline(always)]
pub(crate) fn fail_over(job: &mut Job, dead: u32, rule: &LabelEntry) -> Next {
    if let Some(entry) = find_entry(job.slot(), LabelEntry::failover_key(dead, rule.key))
        && let Some(alternative) = choose(job, entry)
    {
        if alternative.depth > 0 {
            if job.work.depth == 1 {
                job.work.keep_waypoints = alternative.keep_waypoints.into();
            }
            job.work.pop(1);
            job.work.push(alternative);
            job.work.repairs += 1;
            job.work.detoured = u32::from(entry.total_weight == 0);
        }
        job.work.avoided = dead + 1;
        job.work.port_out = alternative.port.into();
        return Next::Send;
    }
    if job.work.depth == 1 && rule.fallback != 0 {
        *job.work.label(0) = rule.fallback;
        return Next::Again;
    }
    if job.work.depth == 1 || job.work.keep_waypoints != 0 {
        return Next::LastRungs;
    }
    job.work.pop(job.work.depth - 1);
    Next::Again
}

/// The alternative that the tag or the flow picks if it is usable, or else the first that is.
#[inline(always)]
fn choose(job: &mut Job, entry: &LabelEntry) -> Option<&'static Labels> {
    let count = u32::from(entry.count);
    let first_choice = if job.work.backup_tag != 0 && job.work.depth == 1 {
        job.work.backup_tag - 1
    } else if entry.total_weight != 0 {
        let point = job.pick(entry.total_weight, 16);
        count_weights_up_to(entry.list, point)
    } else {
        entry.first_choice.into()
    };
    LISTS.get(job.call(|ctx| first_usable(ctx, entry.list, count, first_choice)))
}

/// The position of the alternative whose share of the weights has `point`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn count_weights_up_to(list: u32, point: u32) -> u32 {
    let is_passed =
        |index: &u32| LISTS.get(list + index).is_some_and(|it| it.weight_so_far <= point);
    (0..MAX_ALTERNATIVES as u32).take_while(is_passed).count() as u32
}

/// Returns the place in `LISTS` of the first choice if it is usable, or else of the first usable
/// alternative. If there is none, the place is past the end of the map.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn first_usable(ctx: *mut xdp_md, list: u32, count: u32, first_choice: u32) -> u32 {
    let mut index = if first_choice < count { first_choice } else { 0 };
    for next in 0..=MAX_ALTERNATIVES as u32 {
        if may_take_global(ctx, list + index) != 0 {
            return list + index;
        }
        if next >= count {
            break;
        }
        index = next;
    }
    u32::MAX
}

/// Whether the alternative at this place in `LISTS` is usable. Inlined in its loop, it would make
/// the kernel's verifier take five times as long.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn may_take_global(ctx: *mut xdp_md, place: u32) -> u32 {
    let (Some(mut job), Some(alternative)) = (Job::new(ctx), LISTS.get(place)) else { return 0 };
    may_take(&mut job, alternative).into()
}

#[inline(always)]
fn may_take(job: &mut Job, alternative: &Labels) -> bool {
    let (work, port) = (&*job.work, u32::from(alternative.port));
    let may_repair = || {
        work.repairs < MAX_REPAIRS
            && (work.depth == 1 || work.keep_waypoints != 0)
            && work.depth - 1 + u32::from(alternative.depth) <= job.max_depth(port)
    };
    (alternative.depth == 0 || may_repair()) && is_usable(job, port)
}
