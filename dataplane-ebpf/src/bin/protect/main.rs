//! The programs that protect the kernel's own forwarding.
//!
//! The tc programs see every packet of a port, and act only on one whose next hop has failed, or
//! whose labels the kernel cannot handle. tc cannot remove a label, so such a packet goes by the
//! relay: a veth pair on which the kernel cuts up and checksums it, and XDP changes its labels.
//! With `--accelerate`, XDP also runs on the ports, and passes on all that is unusual.
//!
//! Functions marked `no_mangle` are global: the kernel verifies each once, whatever calls it.

#![cfg_attr(target_arch = "bpf", no_std, feature(asm_experimental_arch))]
#![no_main]

mod accelerate;
mod cache;
mod decide;
mod egress;
mod ingress;
mod maps;
mod note;
mod packet;
mod policy;
mod probes;
mod relabel;
mod relay;
mod skb;

#[allow(dead_code, reason = "the forwarding program uses the rest")]
#[path = "../flow.rs"]
mod flow;
#[path = "../headers.rs"]
mod headers;
#[allow(dead_code, reason = "the forwarding program uses the rest")]
#[path = "../support.rs"]
mod support;
#[path = "../tap.rs"]
mod tap;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::skb::{NEXT, SHOT, Skb};
use crate::support::Frame;

#[classifier]
#[inline(always)]
fn sidestep_in(ctx: TcContext) -> i32 {
    ingress::receive(Skb(ctx.skb.skb)).unwrap_or(NEXT)
}

#[classifier]
#[inline(always)]
fn sidestep_out(ctx: TcContext) -> i32 {
    egress::send(Skb(ctx.skb.skb)).unwrap_or(NEXT)
}

/// For an interface whose packets have no Ethernet header.
#[classifier]
#[inline(always)]
fn sidestep_in_ip(ctx: TcContext) -> i32 {
    ingress::receive_from_tunnel(Skb(ctx.skb.skb)).unwrap_or(NEXT)
}

#[classifier]
#[inline(always)]
fn sidestep_out_ip(ctx: TcContext) -> i32 {
    egress::send_into_tunnel(Skb(ctx.skb.skb)).unwrap_or(NEXT)
}

#[xdp(frags)]
#[inline(always)]
fn sidestep_labels(ctx: XdpContext) -> u32 {
    relay::change_labels(Frame(ctx.ctx)).unwrap_or(XDP_DROP)
}

#[classifier]
#[inline(always)]
fn sidestep_relay(ctx: TcContext) -> i32 {
    relay::send_on(Skb(ctx.skb.skb)).unwrap_or(SHOT)
}

#[xdp(frags)]
#[inline(always)]
fn sidestep_fast(ctx: XdpContext) -> u32 {
    accelerate::forward(Frame(ctx.ctx)).unwrap_or(XDP_PASS)
}
