//! The forwarding program. The planner's reference interpreter is its specification.
//!
//! A frame goes to `receive`, which tries the `express` path first. The general path follows the
//! `rules` to a port, where `send` rewrites the frame, or to the `kernel`'s routes. Each step is a
//! function that takes a [`job::Job`].
//!
//! Functions marked `no_mangle` are global: the kernel verifies each once, whatever calls it, which
//! keeps the load to milliseconds. They may take only the context, pointers and integers, and
//! return one integer. A name that ends in `_global` stands beside an inlined function of the same
//! job.

#![cfg_attr(target_arch = "bpf", no_std, feature(asm_experimental_arch))]
#![no_main]

mod advice;
mod atomic;
mod checksum;
mod deliveries;
mod echo;
mod eliminate;
mod express;
mod failover;
mod fib;
mod fib_lookup;
mod hosts;
mod job;
mod kernel;
mod label_table;
mod lan;
mod maps;
mod punt;
mod receive;
mod replicate;
mod rules;
mod send;
mod shared_prefix;
mod spans;
mod verdict;
mod work;

#[path = "../flow.rs"]
mod flow;
#[path = "../headers.rs"]
mod headers;
#[path = "../support.rs"]
mod support;
#[path = "../tap.rs"]
mod tap;

use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

#[xdp(frags)]
#[inline(always)]
fn sidestep(ctx: XdpContext) -> u32 {
    // With `map_or`, the closure would be so large that it stayed a function, and cost a call.
    let Some(mut job) = job::LightJob::open(ctx.ctx) else { return verdict::Verdict::PASS.0 };
    receive::receive(&mut job).0
}
