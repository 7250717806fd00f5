//! Follows the label rules to a port.

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{
    FIRST_LABEL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, ROUTER_ALERT,
};
use sidestep_dataplane_ebpf::router::{
    AdviceKind, Drop, EntryKind, LabelEntry, MAX_DEPTH, MAX_LOOKUPS, MAX_NEXT_HOPS, Punt,
};

use crate::advice::{ask_for_advice, is_usable};
use crate::eliminate::eliminate;
use crate::failover::fail_over;
use crate::job::Job;
use crate::kernel::{deliver, last_rungs};
use crate::label_table::find_entry;
use crate::maps::LISTS;
use crate::punt::hand_to_agent;
use crate::send::send;
use crate::shared_prefix::can_deliver;
use crate::verdict::{Next, Outcome};

/// Returns a [`Next`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_up_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(0, |mut job| look_up(&mut job).number())
}

#[inline(always)]
pub(crate) fn follow_rules(job: &mut Job) -> Outcome {
    // The step is kept as a number, which takes only one register.
    let mut next = Next::Again.number();
    for _ in 0..MAX_LOOKUPS {
        if next != Next::Again.number() || job.work.depth == 0 {
            break;
        }
        next = job.call(|ctx| look_up_global(ctx));
    }
    match Next::from_number(next) {
        Next::Send => send(job),
        Next::LastRungs => last_rungs(job),
        Next::Again if job.work.depth == 0 => deliver(job).into(),
        Next::Again => job.dead_end(Drop::TooManyLookups),
        Next::Done(outcome) => outcome,
    }
}

#[inline(always)]
fn look_up(job: &mut Job) -> Next {
    let top = *job.work.label(0);
    if top < FIRST_LABEL {
        return follow_reserved_label(job, top);
    }
    let Some(rule) = find_entry(job.slot(), top) else {
        return Next::Done(job.dead_end(Drop::UnknownLabel));
    };
    let dead = match rule.kind {
        EntryKind::CONTINUE if job.work.backup_tag != 0 && has_tagged_port(job, rule) => {
            job.work.tagged_port
        }
        EntryKind::CONTINUE => {
            job.work.backup_tag = 0;
            let member = if rule.count > 1 { job.pick(rule.count.into(), 0) } else { 0 };
            let port = u32::from(rule.ports[member as usize % MAX_NEXT_HOPS]);
            match continue_on(job, port) {
                Some(next) => return next,
                None => port,
            }
        }
        EntryKind::SERVICE if job.work.depth == 1 => return eliminate(job, rule),
        EntryKind::POP | EntryKind::SERVICE => {
            if job.work.depth == 1 && rule.fallback != 0 && !can_deliver(job) {
                *job.work.label(0) = rule.fallback;
                return Next::Again;
            }
            job.work.pop(1);
            return Next::Again;
        }
        EntryKind::ADJACENCY if job.work.depth > 1 => {
            let port = u32::from(rule.ports[0]);
            if is_usable(job, port) {
                job.work.pop(1);
                job.work.port_out = port;
                return Next::Send;
            }
            job.work.backup_tag = rule.backup_tag().into();
            job.work.tagged_port = port;
            port
        }
        EntryKind::BINDING => {
            job.work.keep_waypoints |= u32::from(job.work.depth == 1);
            return match LISTS.get(rule.list) {
                Some(labels)
                    if job.work.depth - 1 + u32::from(labels.depth) <= MAX_DEPTH as u32 =>
                {
                    job.work.pop(1);
                    job.work.push(labels);
                    Next::Again
                }
                _ => Next::Done(job.dead_end(Drop::TooDeep)),
            };
        }
        _ => return Next::Done(job.dead_end(Drop::UnknownLabel)),
    };
    fail_over(job, dead, rule)
}

/// RFC 3032, section 2.1. RFC 4182 allows an explicit null anywhere in the stack.
#[inline(always)]
fn follow_reserved_label(job: &mut Job, label: u32) -> Next {
    match label {
        IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL => {
            job.work.pop(1);
            Next::Again
        }
        ROUTER_ALERT if job.work.depth > 1 => hand_to_agent(job, Punt::RouterAlert).into(),
        _ => job.drop(Drop::ReservedLabel).into(),
    }
}

#[inline(always)]
fn has_tagged_port(job: &Job, rule: &LabelEntry) -> bool {
    rule.ports.iter().take(rule.count.into()).any(|&port| u32::from(port) == job.work.tagged_port)
}

/// Returns `None` if the port is dead, avoided or blocked.
#[inline(always)]
fn continue_on(job: &mut Job, port: u32) -> Option<Next> {
    if !job.is_open(port) {
        return None;
    }
    if job.port(port).advice.get() != 0 {
        let follow = job.work.depth == 1 && job.work.detoured == 0;
        match ask_for_advice(job, port, follow) {
            AdviceKind::Blocked => return None,
            AdviceKind::Detour => return Some(Next::Again),
            AdviceKind::UseIgp => return Some(Next::LastRungs),
            AdviceKind::None => {}
        }
    }
    job.work.port_out = port;
    Some(Next::Send)
}
