//! Numbers the two directions of every link, so that a load is one flat list.

use std::ops::Range;

use crate::topology::LinkId;

/// One direction of a link.
pub(crate) type Lane = usize;

/// `sender` is the end of the link that the traffic leaves by: 0 or 1.
pub(crate) const fn lane(link: LinkId, sender: usize) -> Lane {
    2 * link + sender
}

pub(crate) const fn lanes_of(link: LinkId) -> Range<Lane> {
    lane(link, 0)..lane(link + 1, 0)
}

pub(crate) const fn link_of(lane: Lane) -> LinkId {
    lane / 2
}

pub(crate) const fn sender_of(lane: Lane) -> usize {
    lane % 2
}
