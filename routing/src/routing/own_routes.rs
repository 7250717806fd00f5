//! Keeps the routes that the agent adds in step with the groups and the neighbours.

use std::time::Instant;

use super::{Change, Entry, Routing};
use crate::diversions::{Situation, halves};
use crate::groups::{Destination, Record};
use crate::kernel::{Key, MAIN_TABLE};
use crate::own_routes::{OwnKey, OwnKind, OwnRoute};

/// Past this many standby routes, a recursive route gets none.
const MOST_STANDBY_ROUTES: usize = 1 << 16;
/// Past this many diverted prefixes, the programs alone repair the others.
const MOST_DIVERSIONS: usize = 4096;

impl OwnKey {
    /// The prefix that it serves.
    fn parent(self) -> Key {
        let whole = self.prefix.supernet().filter(|_| self.kind == OwnKind::Diversion);
        Key::Prefix { table: self.table, prefix: whole.unwrap_or(self.prefix) }
    }
}

impl Routing {
    /// The kernel has a route of ours, which an earlier agent may have left. Call this after
    /// [`Self::settle`].
    pub fn wants_own_route(&self, own: OwnKey) -> bool {
        match own.kind {
            OwnKind::Diversion => self.diversions.contains_key(&own.parent()),
            _ => self.fallbacks.get(&own.parent()).is_some_and(|(kind, _)| *kind == own.kind),
        }
    }

    /// Somebody has removed a route of ours, or the kernel has refused it.
    pub fn miss_own_route(&mut self, own: OwnKey) {
        let route = match own.kind {
            OwnKind::Diversion => self.diversions.get_mut(&own.parent()),
            _ => self.fallbacks.get_mut(&own.parent()).map(|(_, route)| route),
        };
        if let Some(route) = route {
            // No route that is wanted is like this one, so it is replaced or removed.
            route.gateways.clear();
            self.stale.insert(own.parent());
        }
    }

    /// Has them added again, since the kernel may have removed them unannounced.
    pub(super) fn forget_own_routes(&mut self, may_be_gone: impl Fn(&OwnRoute) -> bool) {
        let fallbacks = self.fallbacks.iter_mut().map(|(key, (_, route))| (key, route));
        for (key, route) in fallbacks.chain(&mut self.diversions).filter(|it| may_be_gone(it.1)) {
            route.gateways.clear();
            self.stale.insert(*key);
        }
    }

    pub(super) fn settle_own_routes(&mut self, now: Instant, key: Key) {
        self.settle_fallback(key);
        self.settle_diversion(now, key);
    }

    fn record_of(&self, key: Key) -> Option<&Record> {
        let Entry::Group(id) = self.installed.get(&key)?.entry else { return None };
        self.groups.get(id)
    }

    fn settle_fallback(&mut self, key: Key) {
        let Some(prefix) = key.in_main() else { return };
        let old = self.fallbacks.get(&key);
        let has_room = old.is_some() || self.fallbacks.len() < MOST_STANDBY_ROUTES;
        let wanted = self.record_of(key).and_then(|Record { identity, fallback, .. }| {
            let is_of_igp = matches!(identity.destination, Destination::Prefix(_));
            (identity.is_carried || self.is_complete() && (is_of_igp || has_room)).then_some(())?;
            fallback.as_ref()?.route(prefix.addr().is_ipv6(), self.installed.get(&key)?.source)
        });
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
        let may_need_one =
            |it: &Record| it.has_failure && !it.group.follows_igp && it.group.backups.is_ok();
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
