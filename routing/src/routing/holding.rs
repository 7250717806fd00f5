//! Decides when a route keeps its group, whatever has become of it in the kernel.

use std::time::{Duration, Instant};

use super::Routing;
use super::wanted::Wanted;
use crate::backups;
use crate::groups::Record;
use crate::identity::Destination;
use crate::kernel::Key;

/// BGP gets this long to replace the routes that the kernel has lost.
const FOR_BGP: Duration = Duration::from_secs(600);
/// Without a feed, nothing says which routes are still to come. BGP is then taken to have finished
/// once no route has come back for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

impl Routing {
    pub(super) fn is_held(&self, now: Instant, key: Key, record: &Record, wanted: &Wanted) -> bool {
        let is_same = matches!(wanted, Wanted::Group(new) if **new == record.identity);
        !is_same
            && record.group.backups.is_ok()
            && (self.is_held_for_bgp(now, key, record, wanted)
                || self.is_held_for_igp(now, key, record, wanted))
    }

    /// The first time after `now` at which a hold for BGP may end.
    pub(super) fn next_end_of_hold(&self, now: Instant) -> Option<Instant> {
        let losses = self.groups.iter().filter_map(|(_, record)| record.gone_since);
        let pause = self.last_return.map(|last| last + LONGEST_PAUSE);
        let ends = losses.flat_map(|since| [Some(since + FOR_BGP), pause]).flatten();
        ends.filter(|&end| end > now).min()
    }

    fn has_lost_primaries(&self, Record { group, .. }: &Record) -> bool {
        let mut primaries = group.primaries.iter().zip(&group.legs);
        primaries.all(|(hop, leg)| leg.is_none() || self.neighbours.has_failed(hop.port))
    }

    /// The feed withdraws a dead peer's paths long before the kernel has the last new route.
    fn is_held_for_bgp(&self, now: Instant, key: Key, record: &Record, wanted: &Wanted) -> bool {
        let Record { identity, gone_since, .. } = record;
        let vias =
            if let Destination::Recursive(vias) = &identity.destination { &vias[..] } else { &[] };
        let by_igp = vias.iter().map(|via| via.address).filter(|_| identity.is_in_feed);
        let by_bgp = identity.other_path.iter().map(|other| other.next_hop);
        if !by_bgp.chain(by_igp).any(|next_hop| self.bgp.has_path(key, next_hop)) {
            return false;
        }
        match wanted {
            Wanted::Nothing => {
                self.has_lost_primaries(record)
                    && gone_since.is_none_or(|since| now < since + FOR_BGP)
            }
            Wanted::Group(new) => {
                !new.is_in_feed && identity.is_in_feed && new.primaries == identity.primaries
            }
            Wanted::Plain(..) => {
                let hops = self.fib.best(key).map_or(Vec::new(), |route| self.fib.next_hops(route));
                let ports = hops.iter().map(|hop| self.neighbours.port_of(hop, None));
                self.has_lost_primaries(record)
                    && ports.eq(identity.primaries.iter().map(|hop| Some(hop.port)))
            }
        }
    }

    fn is_held_for_igp(&self, now: Instant, key: Key, record: &Record, wanted: &Wanted) -> bool {
        let Record { identity, group, .. } = record;
        let (Ok(backups), Some(plan)) = (&group.backups, &self.plan) else { return false };
        let mut ports = group.primaries.iter().map(|hop| hop.port);
        let is_repaired = group.follows_igp
            && ports.clone().all(|port| self.neighbours.has_failed(port))
            && backups.iter().any(|backup| !self.neighbours.is_down(backup.hop.port))
            && backups::is_reachable(&identity.destination, plan);
        if !is_repaired || identity.is_in_feed && self.bgp.paths(key).is_empty() {
            return false;
        }
        match wanted {
            Wanted::Nothing => {
                ports.any(|port| self.holds.bridges(now, port))
                    || self.is_bgp_converging(now, record)
            }
            Wanted::Plain(..) => false,
            Wanted::Group(new) => {
                let is_same = new.destination == identity.destination
                    || new.destination == Destination::Unresolved;
                let is_back = new.primaries.iter().any(|hop| group.has_primary(hop.port));
                is_same && !is_back && ports.any(|port| self.holds.delays(now, port))
            }
        }
    }

    fn is_bgp_converging(
        &self,
        now: Instant,
        Record { identity, gone_since, .. }: &Record,
    ) -> bool {
        matches!(identity.destination, Destination::Recursive(_))
            && !identity.is_in_feed
            && gone_since.is_none_or(|since| now < since + FOR_BGP)
            && self.last_return.is_some_and(|last| now < last + LONGEST_PAUSE)
    }
}
