//! Keeps the routes that the agent adds in step with the groups and the neighbours.

use std::time::Instant;

use super::Routing;
use crate::change::Change;
use crate::diversions::{Situation, halves};
use crate::groups::Record;
use crate::identity::Destination;
use crate::kernel::{Key, MAIN_TABLE};
use crate::own_routes::{OwnKey, OwnKind, OwnRoute};
use crate::table::Installed;

/// Past this many standby routes, only an IGP's prefixes get more. The others have a last resort.
const MOST_STANDBY_ROUTES: usize = 4096;
/// Past this many diverted prefixes, the programs alone repair the others.
const MOST_DIVERSIONS: usize = 4096;

impl Routing {
    /// Whether a route of ours that the kernel has is still wanted. An earlier agent may have left
    /// it. Call this after [`Self::settle`].
    pub fn wants_own_route(&self, own: OwnKey) -> bool {
        match own.kind {
            OwnKind::Diversion => self.diversions.contains_key(&own.parent()),
            OwnKind::Carried | OwnKind::Standby => {
                self.fallbacks.get(&own.parent()).is_some_and(|(kind, _)| *kind == own.kind)
            }
            _ => self.last_resorts.has(own),
        }
    }

    /// Somebody has removed a route of ours, or the kernel has refused it.
    pub fn miss_own_route(&mut self, own: OwnKey) {
        let key = own.parent();
        let is_known = match own.kind {
            OwnKind::Diversion => self.diversions.get_mut(&key).map(OwnRoute::invalidate).is_some(),
            OwnKind::Carried | OwnKind::Standby => {
                self.fallbacks.get_mut(&key).map(|(_, route)| route.invalidate()).is_some()
            }
            _ => self.last_resorts.miss(own),
        };
        if is_known {
            self.stale.note(key);
        }
    }

    /// Has these routes of ours added again, since the kernel may have removed them unannounced.
    pub(super) fn forget_own_routes(&mut self, may_be_gone: impl Fn(&OwnRoute) -> bool) {
        let fallbacks = self.fallbacks.iter_mut().map(|(key, (_, route))| (key, route));
        for (key, route) in fallbacks.chain(&mut self.diversions).filter(|it| may_be_gone(it.1)) {
            route.invalidate();
            self.stale.note(*key);
        }
        self.last_resorts.invalidate(|_, route| may_be_gone(route));
    }

    pub(super) fn settle_own_routes(&mut self, now: Instant, key: Key) {
        self.settle_fallback(now, key);
        self.settle_diversion(now, key);
    }

    fn record_of(&self, key: Key) -> Option<&Record> {
        self.groups.get(self.table.get(key)?.group()?)
    }

    fn settle_fallback(&mut self, now: Instant, key: Key) {
        let Some(prefix) = key.in_main() else { return };
        let has_room =
            self.fallbacks.len() < MOST_STANDBY_ROUTES || self.fallbacks.contains_key(&key);
        let record = self.record_of(key).filter(|it| it.identity.is_carried || self.is_complete());
        let mut wanted = record.and_then(|it| {
            it.fallback.as_ref()?.route(prefix.addr().is_ipv6(), it.identity.source)
        });
        let is_of_igp =
            record.is_some_and(|it| matches!(it.identity.destination, Destination::Prefix(_)));
        let lacks_standby = wanted.take_if(|_| !is_of_igp && !has_room).is_some();
        if let Some(old) = self.table.get(key).filter(|old| old.lacks_standby != lacks_standby) {
            self.record(now, key, Some(Installed { lacks_standby, ..old }));
        }
        let old = self.fallbacks.get(&key);
        if wanted.as_ref() == old {
            return;
        }
        let own = |kind| OwnKey { table: MAIN_TABLE, prefix, kind };
        let outdated = self.fallbacks.remove(&key).map(|(kind, _)| kind);
        let outdated = outdated.filter(|old| wanted.as_ref().is_none_or(|(new, _)| new != old));
        if let Some((kind, route)) = wanted {
            self.changes.push(Change::AddRoute(own(kind), route.clone()));
            self.fallbacks.insert(key, (kind, route));
        }
        self.changes.extend(outdated.map(|kind| Change::RemoveRoute(own(kind))));
    }

    fn settle_diversion(&mut self, now: Instant, key: Key) {
        let Key::Prefix { table, prefix } = key else { return };
        let old = self.diversions.get(&key);
        // An IGP converges by itself.
        let may_need_one = |it: &Record| {
            it.has_failure
                && !it.group.follows_igp
                && it.group.backups.is_ok()
                && it.identity.kernels_ports().count() > 1
        };
        let is_possible = self.record_of(key).is_some_and(may_need_one)
            && prefix.prefix_len() < prefix.max_prefix_len()
            && (old.is_some() || self.diversions.len() < MOST_DIVERSIONS);
        let (fib, neighbours, policy) = (&self.fib, &self.neighbours, &self.policy);
        let situation = Situation { now, fib, neighbours, policy };
        let wanted = is_possible.then(|| situation.diversion(table, prefix)).flatten();
        match wanted {
            _ if wanted.as_ref() == old => {}
            Some(route) => {
                self.changes.extend(halves(key).map(|half| Change::AddRoute(half, route.clone())));
                self.diversions.insert(key, route);
            }
            None => {
                self.changes.extend(halves(key).map(Change::RemoveRoute));
                self.diversions.remove(&key);
            }
        }
    }
}
