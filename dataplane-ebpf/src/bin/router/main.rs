//! The forwarding program. The planner's reference interpreter is its specification.
//!
//! Functions marked `no_mangle` are global: the kernel verifies each once, whatever calls it, which
//! keeps the load to milliseconds. They may take only the context, pointers and integers.

#![cfg_attr(target_arch = "bpf", no_std, feature(asm_experimental_arch))]
#![no_main]

mod atomic;
mod checksum;
mod deliveries;
mod echo;
mod eliminate;
mod exits;
mod express;
mod fib_lookup;
mod hosts;
mod kernel;
mod lan;
mod maps;
mod punt;
mod read_flow;
mod receive;
mod replicate;
mod rules;
mod send;
mod spans;
mod work;

#[path = "../flow.rs"]
mod flow;
#[path = "../headers.rs"]
mod headers;
#[path = "../support.rs"]
mod support;
#[path = "../tap.rs"]
mod tap;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

#[xdp(frags)]
#[inline(always)]
fn sidestep(ctx: XdpContext) -> u32 {
    // A closure this large would be a function of its own, and cost a call.
    let Some(mut hop) = work::Hop::open(ctx.ctx) else { return XDP_PASS };
    hop.receive()
}
