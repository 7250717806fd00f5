//! Looks at a packet that the kernel has routed, filtered and translated, and is about to send.

use aya_ebpf::bindings::__sk_buff;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, IPV4, IPV6, LABEL_LEN, MPLS};
use sidestep_dataplane_ebpf::protect::{Group, MAX_LABELS, OwnAddress, source};
use sidestep_dataplane_ebpf::router::{Drop, MAX_NEXT_HOPS, State};

use crate::decide::{
    NO_HOP, Needs, goes_back, hop_at, hop_to, is_dead, is_live, live_primaries, primary_for,
    stand_in, suits,
};
use crate::maps::{
    ANY_NEIGHBOUR, NO_PORT, SETTINGS, STATE, count_drop, count_repair, find_port, group,
    has_failure, holds_lease, is_own, is_same_mac, leads_to, port,
};
use crate::note::Note;
use crate::packet::Packet;
use crate::policy::group_of_packet;
use crate::probes::{hear_sent, is_news_in_tunnel, is_news_on_ethernet, note_if_lsp};
use crate::relay::{Order, Origin, dispatch};
use crate::skb::{NEXT, SHOT, Skb};
use crate::support::opaque;

const ETHERNET: u32 = ETHERNET_LEN as u32;

#[inline(always)]
pub(crate) fn send(skb: Skb) -> Option<i32> {
    let note = skb.take_note();
    if !matches!(skb.ether_type(), IPV4 | IPV6 | MPLS) {
        note_if_lsp(skb.0);
        return None;
    }
    if skb.ingress_ifindex() == 0 && is_news_on_ethernet(skb) {
        opaque(hear_sent(skb.0, ETHERNET) as u64);
    }
    look_if_needed(skb, note, ETHERNET)
}

#[inline(always)]
pub(crate) fn send_into_tunnel(skb: Skb) -> Option<i32> {
    let note = skb.take_note();
    matches!(skb.ether_type(), IPV4 | IPV6).then_some(())?;
    if skb.ingress_ifindex() == 0 && is_news_in_tunnel(skb) {
        opaque(hear_sent(skb.0, 0) as u64);
    }
    look_if_needed(skb, note, 0)
}

#[inline(always)]
fn look_if_needed(skb: Skb, note: Note, link_header: u32) -> Option<i32> {
    let (state, settings) = (STATE.get(0)?, SETTINGS.get(0)?);
    let has_work = has_failure(state, settings) || settings.carries_routes.get() != 0;
    (has_work && note != Note::DECIDED).then(|| look_closer(skb.0, note.0, link_header))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_closer(ctx: *mut __sk_buff, note: u32, link_header: u32) -> i32 {
    let mut packet = Packet::default();
    let leaving = Leaving::find(Skb(ctx), &mut packet, Note(note), link_header);
    leaving.and_then(|it| it.steer()).unwrap_or(NEXT)
}

/// Whether the packet's labels begin with those of one of a group's next hops.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn has_labels_of(ctx: *mut __sk_buff, id: u32, index: u32) -> u32 {
    let Some(hop) = group(id).and_then(|group| hop_at(group, index)) else { return 0 };
    for index in 0..MAX_LABELS {
        if index >= usize::from(hop.depth) {
            break;
        }
        if Skb(ctx).label(index as u32).is_none_or(|entry| entry.label() != hop.labels[index]) {
            return 0;
        }
    }
    1
}

/// The position of the primary by which the kernel has sent a labelled packet, or [`NO_HOP`]. Several
/// next hops of a recursive route may lie behind one neighbour.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn primary_by_labels(ctx: *mut __sk_buff, id: u32, mac: u64, depth: u32) -> u32 {
    let (Some(state), Some(group)) = (STATE.get(0), group(id)) else { return NO_HOP };
    for (index, hop) in (0..).zip(&group.hops[..MAX_NEXT_HOPS]) {
        if index >= u32::from(group.primaries) {
            break;
        }
        if u32::from(hop.depth) == depth
            && leads_to(port(state, hop.port.into()), Skb(ctx).ifindex(), mac)
            && has_labels_of(ctx, id, index) != 0
        {
            return index;
        }
    }
    NO_HOP
}

/// A packet on its way to a neighbour, and the group that it belongs to.
struct Leaving<'a> {
    skb: Skb,
    state: &'static State,
    packet: &'a Packet,
    link_header: u32,
    /// The MAC address that the kernel has sent it to.
    neighbour: u64,
    id: u32,
    group: &'static Group,
    came_labelled: bool,
    sender: Note,
    holds_lease: bool,
}

impl<'a> Leaving<'a> {
    #[inline(always)]
    fn find(skb: Skb, packet: &'a mut Packet, note: Note, link_header: u32) -> Option<Self> {
        let (state, mut neighbour) = (STATE.get(0)?, ANY_NEIGHBOUR);
        if link_header != 0 {
            let [destination, source] = skb.macs()?;
            let number = find_port(skb.ifindex(), destination);
            // A VLAN or a macvlan on the interface sends through it too.
            let is_from_port = number != NO_PORT
                && skb.vlan_present() == 0
                && is_same_mac(source, port(state, number).own_mac.get());
            neighbour = is_from_port.then_some(destination)?;
        }
        packet.read(skb, link_header)?;
        let came_labelled = note.names_group();
        let id = if came_labelled { note.group() } else { group_of_packet(packet) };
        let sender = if came_labelled { Note::NONE } else { note };
        let (group, holds_lease) = (group(id)?, holds_lease(SETTINGS.get(0)?));
        Some(Self {
            skb,
            state,
            packet,
            link_header,
            neighbour,
            id,
            group,
            came_labelled,
            sender,
            holds_lease,
        })
    }

    /// The position of the next hop that the kernel has chosen, or [`NO_HOP`].
    #[inline(always)]
    fn kernels_choice(&self) -> u32 {
        let ifindex = self.skb.ifindex();
        if self.packet.depth != 0 && !self.came_labelled {
            let index = primary_by_labels(self.skb.0, self.id, self.neighbour, self.packet.depth);
            if index != NO_HOP {
                return index;
            }
        }
        match hop_to(self.id, ifindex, self.neighbour) {
            // The route of last resort names one gateway for all that were on a dead interface.
            NO_HOP if is_dead(self.state, find_port(ifindex, self.neighbour) as u8) => {
                hop_to(self.id, ifindex, ANY_NEIGHBOUR)
            }
            index => index,
        }
    }

    #[inline(always)]
    fn steer(&self) -> Option<i32> {
        let mut index = self.kernels_choice();
        let is_primary = index < u32::from(self.group.primaries);
        // The labels that the kernel has put on for the next hop, which another's would replace.
        let mut pushed = 0;
        if self.group.is_carried != 0 {
            // The kernel may still have a route that zebra failed to replace.
            (self.packet.depth == 0 && (is_primary || self.holds_lease)).then_some(())?;
            if !is_primary {
                index = primary_for(self.group, self.needs(0).hash);
            }
        } else if self.group.is_protected == 0 || !self.holds_lease {
            return None;
        } else if hop_at(self.group, index)?.source != source::KERNEL {
            return self.label_for_backup(index);
        } else if self.packet.depth != 0 || self.came_labelled {
            // A packet without its next hop's labels has taken the route of last resort.
            pushed = hop_at(self.group, index)?.depth.into();
            let is_whole = self.packet.depth == pushed || self.came_labelled;
            (is_whole && has_labels_of(self.skb.0, self.id, index) != 0).then_some(())?;
        }

        let chosen = hop_at(self.group, index)?;
        if !is_live(self.state, self.group, chosen) && self.group.is_protected != 0 {
            let backup = stand_in(self.state, self.id, (index, chosen), &self.needs(pushed));
            if backup != NO_HOP && self.can_leave_by(backup)? {
                count_repair(chosen.port.into());
                return self.leave_by(backup, pushed);
            }
        } else if chosen.rank > 0 && live_primaries(self.id) == 0 {
            // The kernel has taken a route of a higher metric, or ours that stands for one.
            count_repair(self.group.hops[0].port.into());
        }
        (self.group.is_carried != 0).then(|| self.leave_by(index, 0))?
    }

    /// Outside an IGP, a packet that was meant for this uplink alone cannot leave by another. That
    /// is so if masquerade has given it this uplink's address, or if its socket is bound here.
    #[inline(always)]
    fn can_leave_by(&self, index: u32) -> Option<bool> {
        let (ifindex, port_out) = (self.skb.ifindex(), hop_at(self.group, index)?.port.into());
        if self.group.follows_igp != 0 || port(self.state, port_out).ifindex.get() == ifindex {
            return Some(true);
        }
        Some(match self.packet.ifindex {
            0 => !self.skb.is_bound_here(),
            _ => !is_own(OwnAddress { ifindex, address: self.packet.source }),
        })
    }

    /// Labels a packet that the kernel itself sends to a backup's neighbour, by the standby route
    /// or by the IGP's new one. That neighbour may not have converged, so it needs the repair's
    /// labels.
    #[inline(always)]
    fn label_for_backup(&self, index: u32) -> Option<i32> {
        let (backup, depth) = (hop_at(self.group, index)?, self.packet.depth);
        let is_direct = depth == 1 && self.skb.label(0)?.label() == backup.direct_label;
        (!self.came_labelled && (depth == 0 || is_direct)).then_some(())?;
        (live_primaries(self.id) == 0).then_some(())?;
        if goes_back(self.id, index, self.sender.0) != 0 {
            count_drop(Drop::NoPath);
            return Some(SHOT);
        }
        if !suits(self.state, backup, &self.needs(depth)) {
            // No ICMP error is sent, since a host would keep the lower MTU long after the repair.
            let has_come_back = self.packet.ifindex == self.skb.ifindex();
            (has_come_back && is_dead(self.state, backup.failed_port)).then_some(())?;
            count_drop(Drop::TooBig);
            return Some(SHOT);
        }
        count_repair(backup.failed_port.into());
        (backup.depth > 0).then(|| self.leave_by(index, depth))?
    }

    #[inline(always)]
    fn needs(&self, replaced: u32) -> Needs {
        Needs {
            length: self.packet.length.wrapping_sub(LABEL_LEN as u32 * replaced),
            has_more_labels: self.packet.depth - replaced,
            hash: self.packet.hash(self.state.slots[0].sid.get()),
            sender: self.sender,
        }
    }

    #[inline(always)]
    fn leave_by(&self, index: u32, replaced: u32) -> Option<i32> {
        if self.link_header == 0 && self.skb.add_ethernet().is_none() {
            count_drop(Drop::SendFailed);
            return Some(SHOT);
        }
        let order = Order::new(Origin::Kernel, self.id, index, replaced, 0);
        Some(dispatch(self.skb.0, order.0))
    }
}
