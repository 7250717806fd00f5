//! Replaces the labels at the top of a frame's stack, with the kernel's treatment of TTLs.

use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, IPV4, IPV6, LABEL_LEN, MPLS};
use sidestep_dataplane_ebpf::protect::MAX_LABELS;
use sidestep_dataplane_ebpf::router::{Event, MAX_DEPTH};

use crate::maps::{SETTINGS, count};
use crate::support::{Bytes, Frame, opaque};

const TOP: usize = ETHERNET_LEN;
const IP_HEADER: usize = ETHERNET_LEN + 20;

/// The family and the TTL of a frame that has no labels.
#[inline(always)]
fn read_ip(head: Bytes<IP_HEADER>) -> Option<(u32, u32)> {
    match head.get::<u8, TOP>() >> 4 {
        4 => Some((4, head.get::<u8, { TOP + 8 }>().into())),
        6 => Some((6, head.get::<u8, { TOP + 7 }>().into())),
        _ => None,
    }
}

/// Puts `depth` of `labels` in place of the top `replaced`, and lowers the TTL by `hops`.
///
/// Returns the frame's new EtherType. The caller writes the Ethernet header.
#[inline(always)]
pub(crate) fn relabel(
    frame: Frame,
    replaced: u32,
    labels: Option<&[u32; MAX_LABELS]>,
    depth: u32,
    hops: u32,
) -> Option<u16> {
    let head = frame.at::<IP_HEADER>(0)?;
    let (ttl, class, is_bottom);
    if head.be16::<12>() == MPLS {
        let top = Entry(u32::from_be(head.get::<_, TOP>()));
        let last = opaque(replaced.wrapping_sub(1).into()) as usize % MAX_DEPTH;
        let last = frame.at::<LABEL_LEN>(TOP + LABEL_LEN * if replaced == 0 { 0 } else { last })?;
        is_bottom = replaced > 0 && last.get::<u8, 2>() & 1 == 1;
        (ttl, class) = (top.ttl().saturating_sub(hops), top.class());
    } else {
        let (family, own_ttl) = read_ip(head)?;
        let own_ttl = own_ttl.saturating_sub(hops);
        head.set_ip_ttl(family, own_ttl);
        if depth == 0 {
            return Some(if family == 4 { IPV4 } else { IPV6 });
        }
        count(Event::Pushed);
        ttl = Some(SETTINGS.get(0)?.label_ttl.get()).filter(|&it| it != 0).unwrap_or(own_ttl);
        (class, is_bottom) = (0, true);
    }

    let shrink = LABEL_LEN as i32 * (replaced as i32 - depth as i32);
    (shrink == 0 || frame.move_head(shrink)).then_some(())?;
    if let Some(labels) = labels.filter(|_| depth > 0) {
        for (index, &label) in labels.iter().enumerate() {
            let is_last = index as u32 + 1 >= depth;
            let entry = Entry::new(label, class, is_bottom && is_last, ttl);
            frame.at::<LABEL_LEN>(TOP + LABEL_LEN * index)?.set::<_, 0>(entry.0.to_be());
            if is_last {
                break;
            }
        }
        return Some(MPLS);
    }
    let head = frame.at::<IP_HEADER>(0)?;
    if !is_bottom {
        head.set::<_, { TOP + 3 }>(head.get::<u8, { TOP + 3 }>().min(ttl as u8));
        return Some(MPLS);
    }
    let (family, own_ttl) = read_ip(head)?;
    // An expired label counts even where TTLs are not copied, so that a loop ends.
    let is_copied = SETTINGS.get(0)?.label_ttl.get() == 0 || ttl <= 1;
    head.set_ip_ttl(
        family,
        if is_copied { ttl.min(own_ttl) } else { own_ttl.saturating_sub(hops) },
    );
    Some(if family == 4 { IPV4 } else { IPV6 })
}
