//! Takes a packet from tc to XDP, which changes its labels, and back to tc, which sends it on.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, MESSAGES};
use sidestep_dataplane_ebpf::protect::NextHop;
use sidestep_dataplane_ebpf::router::{Drop, Event};

use crate::decide::hop_at;
use crate::maps::{SETTINGS, STATE, count, count_drop, group, port, redirect};
use crate::relabel::relabel;
use crate::skb::{SHOT, Skb};
use crate::support::Frame;

/// Where a packet has come from, which says whether this router has lowered its TTL yet.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Kernel = 1,
    Neighbour = 2,
    /// It is from a neighbour too, and the kernel gets it once its labels are off.
    Delivery = 3,
}

/// What the relay is to do with a packet. It travels in place of the MAC addresses, which the
/// kernel copies to each segment.
#[derive(Clone, Copy)]
pub(crate) struct Order(pub u64);

impl Order {
    /// `port` is that of a delivery. Otherwise [`dispatch`] fills it in.
    #[inline(always)]
    pub(crate) fn new(origin: Origin, group: u32, index: u32, replaced: u32, port: u32) -> Self {
        let low = (origin as u32) << 2 | index << 8 | replaced << 16 | port << 24;
        Self(u64::from(group) << 32 | u64::from(low))
    }

    #[inline(always)]
    fn is_from(self, origin: Origin) -> bool {
        self.0 as u8 == origin as u8 * 4
    }

    #[inline(always)]
    fn replaced(self) -> u32 {
        (self.0 >> 16) as u32 & 0xff
    }

    #[inline(always)]
    fn port(self) -> u32 {
        (self.0 >> 24) as u32 & 0xff
    }

    #[inline(always)]
    fn hop(self) -> Option<&'static NextHop> {
        hop_at(group((self.0 >> 32) as u32)?, (self.0 >> 8) as u32 & 0xff)
    }
}

/// Carries out an [`Order`]. A packet whose labels stay as they are needs no relay, and keeps its offloads.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn dispatch(ctx: *mut __sk_buff, order: u64) -> i32 {
    let (skb, mut order) = (Skb(ctx), Order(order));
    let mut send = || {
        if !order.is_from(Origin::Delivery) {
            let hop = order.hop()?;
            if hop.depth == 0 && order.replaced() == 0 {
                return skb.leave_by(port(STATE.get(0)?, hop.port.into()));
            }
            order.0 |= u64::from(hop.port) << 24;
        }
        skb.write(0, order.0)?;
        Some(skb.redirect(SETTINGS.get(0)?.relay_ifindex.get()))
    };
    send().unwrap_or_else(|| {
        count_drop(Drop::SendFailed);
        SHOT
    })
}

#[inline(always)]
pub(crate) fn change_labels(frame: Frame) -> Option<u32> {
    let head = frame.at::<ETHERNET_LEN>(0)?;
    if head.be16::<12>() == MESSAGES {
        // The agent tries whether a port takes redirects.
        let port_out = head.get::<u8, 1>().into();
        frame.move_head(ETHERNET_LEN as i32).then_some(())?;
        return Some(redirect(port_out));
    }
    let order = Order(head.get::<_, 0>());
    let (labels, depth) = if order.is_from(Origin::Delivery) {
        count(Event::Delivered);
        (None, 0)
    } else {
        // The group may have changed since the order was given.
        let Some(hop) = order.hop().filter(|hop| u32::from(hop.port) == order.port()) else {
            count_drop(Drop::NoPath);
            return None;
        };
        (Some(&hop.labels), hop.depth.into())
    };
    count(Event::Relayed);
    let hops = order.is_from(Origin::Neighbour).into();
    let Some(ether_type) = relabel(frame, order.replaced(), labels, depth, hops) else {
        count_drop(Drop::NotIp);
        return Some(XDP_DROP);
    };
    let head = frame.at::<ETHERNET_LEN>(0)?;
    head.set::<u64, 0>(order.0);
    head.set::<u32, 8>(0);
    head.set::<u16, 12>(ether_type.to_be());
    Some(XDP_PASS)
}

#[inline(always)]
pub(crate) fn send_on(skb: Skb) -> Option<i32> {
    let order = Order(skb.read(0)?);
    let port = port(STATE.get(0)?, order.port());
    if order.is_from(Origin::Delivery) { skb.arrive_by(port) } else { skb.leave_by(port) }
}
