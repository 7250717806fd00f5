//! Looks at a packet that the kernel has routed, filtered and translated, and is about to send.

use aya_ebpf::bindings::__sk_buff;
use sidestep_dataplane_ebpf::frame::{IPV4, IPV6, LABEL_LEN, MPLS};
use sidestep_dataplane_ebpf::protect::{Group, MAX_LABELS};
use sidestep_dataplane_ebpf::router::{Drop, State};

use crate::decide::{
    NO_HOP, Needs, hop_at, hop_to, is_dead, is_live, live_primaries, primary_for, stand_in, suits,
};
use crate::maps::{
    NOWHERE, SETTINGS, STATE, count_drop, count_repair, find_port, group, has_failure, holds_lease,
    is_same_mac, port,
};
use crate::policy::group_of_packet;
use crate::probes::note_if_lsp;
use crate::relay::{Order, Origin, dispatch};
use crate::skb::{NEXT, Packet, SHOT, Skb, note};

#[inline(always)]
pub(crate) fn send(skb: Skb) -> Option<i32> {
    let note = skb.take_note();
    if !matches!(skb.ether_type(), IPV4 | IPV6 | MPLS) {
        note_if_lsp(skb.0);
        return None;
    }
    let (state, settings) = (STATE.get(0)?, SETTINGS.get(0)?);
    let has_work = has_failure(state, settings) || settings.carries_routes.get() != 0;
    (has_work && note != note::DECIDED).then(|| look_closer(skb.0, note & !note::OURS))
}

/// `label_group` is the group of the label that the packet came with, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_closer(ctx: *mut __sk_buff, label_group: u32) -> i32 {
    let mut packet = Packet::default();
    Leaving::find(Skb(ctx), &mut packet, label_group).and_then(|it| it.steer()).unwrap_or(NEXT)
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

/// A packet on its way to a neighbour, and the group that it belongs to.
struct Leaving<'a> {
    skb: Skb,
    state: &'static State,
    packet: &'a Packet,
    neighbour: u32,
    id: u32,
    group: &'static Group,
    came_labelled: bool,
    holds_lease: bool,
}

impl<'a> Leaving<'a> {
    #[inline(always)]
    fn find(skb: Skb, packet: &'a mut Packet, label_group: u32) -> Option<Self> {
        let (state, [destination, source]) = (STATE.get(0)?, skb.macs()?);
        let neighbour = find_port(skb.ifindex(), destination);
        // A VLAN or a macvlan on the interface sends through it too.
        let is_from_port = neighbour != NOWHERE
            && skb.vlan_present() == 0
            && is_same_mac(source, port(state, neighbour).own_mac.get());
        is_from_port.then_some(())?;
        packet.read(skb)?;
        let came_labelled = label_group != 0;
        let id = if came_labelled { label_group } else { group_of_packet(packet) };
        let (group, holds_lease) = (group(id)?, holds_lease(SETTINGS.get(0)?));
        Some(Self { skb, state, packet, neighbour, id, group, came_labelled, holds_lease })
    }

    #[inline(always)]
    fn steer(&self) -> Option<i32> {
        let mut index = hop_to(self.id, 0, self.neighbour);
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
        } else if !is_primary {
            return self.label_for_backup(index);
        } else {
            pushed = hop_at(self.group, index)?.depth.into();
            let is_whole = self.packet.depth == pushed || self.came_labelled;
            (is_whole && has_labels_of(self.skb.0, self.id, index) != 0).then_some(())?;
        }

        let primary = hop_at(self.group, index)?;
        if !is_live(self.state, primary.port) && self.group.is_protected != 0 {
            let backup = stand_in(self.state, self.id, primary.port, &self.needs(pushed));
            if backup != NO_HOP {
                count_repair(primary.port.into());
                return self.leave_by(backup, pushed);
            }
        }
        (self.group.is_carried != 0).then(|| self.leave_by(index, 0))?
    }

    /// For a packet that the kernel itself sends to a backup's neighbour: by the standby route, or
    /// by the IGP's new one. That neighbour may not have converged, so it needs the repair's labels.
    #[inline(always)]
    fn label_for_backup(&self, index: u32) -> Option<i32> {
        let (backup, depth) = (hop_at(self.group, index)?, self.packet.depth);
        let is_direct = depth == 1 && self.skb.label(0)?.label() == backup.direct_label;
        (!self.came_labelled && (depth == 0 || is_direct)).then_some(())?;
        (live_primaries(self.id) == 0).then_some(())?;
        if !suits(self.state, backup, &self.needs(depth)) {
            // No ICMP error is sent, since a host would keep the lower MTU long after the repair.
            let has_come_back = self.packet.ifindex == self.skb.ifindex();
            (has_come_back && is_dead(self.state, backup.stands_in_for)).then_some(())?;
            count_drop(Drop::TooBig);
            return Some(SHOT);
        }
        count_repair(backup.stands_in_for.into());
        (backup.depth > 0).then(|| self.leave_by(index, depth))?
    }

    #[inline(always)]
    fn needs(&self, replaced: u32) -> Needs {
        Needs {
            length: self.packet.length.wrapping_sub(LABEL_LEN as u32 * replaced),
            has_more_labels: self.packet.depth - replaced,
            hash: self.packet.hash(self.state.slots[0].sid.get()),
        }
    }

    #[inline(always)]
    fn leave_by(&self, index: u32, replaced: u32) -> Option<i32> {
        let order = Order::new(Origin::Kernel, self.id, index, replaced, 0);
        Some(dispatch(self.skb.0, order.0))
    }
}
