//! What a route of last resort needs beside itself: its guard's next-hop object, and a routing
//! rule.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use sidestep_linux::{self as linux, Netlink, OwnKind, OwnProtocol, Rule};
use sidestep_routing::OwnKey;

/// Our rule comes after every rule of the user's.
const PRIORITY: u32 = 4_294_967_000;
/// These ids are well above those of zebra, which picks its own without asking the kernel.
const OBJECT_IDS: std::ops::Range<u32> = 4_000_000_000..4_100_000_000;

#[derive(Default)]
pub(super) struct LastResorts {
    /// The id of each guard's next-hop object.
    objects: BTreeMap<OwnKey, u32>,
    /// The guards that the kernel has refused. Their routes would lead packets astray.
    missing: BTreeSet<OwnKey>,
    routes: BTreeSet<OwnKey>,
    has_rules: bool,
}

impl LastResorts {
    /// A port that has just lost its carrier can have no object. It needs its last resort now, and
    /// so gets no guard.
    pub(super) fn set_guard(
        &mut self,
        netlink: &Netlink,
        own: OwnKey,
        key: linux::OwnKey,
        protocol: OwnProtocol,
        ifindex: u32,
    ) -> io::Result<()> {
        let id = fastrand::u32(OBJECT_IDS);
        let is_ipv6 = own.prefix.addr().is_ipv6();
        let object = netlink.add_guards_object(id, ifindex, is_ipv6).map(|()| id);
        let outcome = match &object {
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => {
                netlink.remove_own_route(key)
            }
            object => netlink.set_guard(key, protocol, object.as_ref().ok().copied()),
        };
        self.forget_guard(netlink, own);
        if object.is_ok() {
            self.objects.insert(own, id);
        }
        if outcome.is_err() {
            self.missing.insert(own);
        }
        outcome.and(object.map(drop))
    }

    /// Call this once the route no longer names its object.
    pub(super) fn forget_guard(&mut self, netlink: &Netlink, own: OwnKey) {
        self.missing.remove(&own);
        if let Some(id) = self.objects.remove(&own) {
            // If this fails, the keeper removes the object in the end.
            _ = netlink.remove_object(id);
        }
    }

    pub(super) fn guard_with(&self, object: u32) -> Option<OwnKey> {
        self.objects.iter().find(|(_, id)| **id == object).map(|(&own, _)| own)
    }

    pub(super) fn note_route(&mut self, own: OwnKey, is_there: bool) {
        _ = if is_there { self.routes.insert(own) } else { self.routes.remove(&own) };
    }

    pub(super) fn mend_rules(&mut self, netlink: &Netlink) -> io::Result<()> {
        if self.routes.is_empty() && !self.has_rules {
            return Ok(());
        }
        for is_ipv6 in [false, true] {
            let is_guarded = |own: &&OwnKey| {
                !self.missing.iter().any(|it| (it.table, it.prefix) == (own.table, own.prefix))
            };
            let routes = self.routes.iter().filter(|own| own.prefix.addr().is_ipv6() == is_ipv6);
            let rule = |own: &OwnKey| Rule::Lookup {
                priority: PRIORITY,
                from: String::new(),
                table: own.table,
            };
            netlink.set_rules(is_ipv6, &routes.filter(is_guarded).map(rule).collect())?;
        }
        self.has_rules = !self.routes.is_empty();
        Ok(())
    }
}

/// Removes our routes of these kinds and all that belongs to a last resort. Returns how many routes
/// that was.
pub(super) fn remove_own_routes(netlink: &Netlink, kinds: &[OwnKind]) -> io::Result<usize> {
    let count = netlink.remove_own_routes(kinds)?;
    netlink.remove_guards_objects()?;
    // An earlier release's rules may still lead packets into its forwarding.
    let is_of_last_resort = |rule: &linux::RoutingRule| rule.is_ours && rule.priority == PRIORITY;
    for rule in netlink.routing_rules()?.into_iter().filter(is_of_last_resort) {
        netlink.set_rules(rule.is_ipv6, &BTreeSet::new())?;
    }
    Ok(count)
}
