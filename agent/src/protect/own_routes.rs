//! Writes our standby and carried routes, and mends what somebody else does to them.

use std::io;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{Netlink, OwnKind};
use sidestep_routing::{OwnRoute, Routing};

pub(super) struct OwnRoutes {
    netlink: Netlink,
    /// The prefixes whose routes the kernel has refused, and the last reason.
    refused: Vec<IpNet>,
    refusal: Option<io::Error>,
    /// Those that a dump has shown, which may be an earlier agent's.
    found: Vec<(IpNet, OwnKind)>,
}

fn kind(is_carried: bool) -> OwnKind {
    if is_carried { OwnKind::Carried } else { OwnKind::Standby }
}

impl OwnRoutes {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            refused: Vec::new(),
            refusal: None,
            found: Vec::new(),
        })
    }

    pub(super) fn add(&mut self, prefix: IpNet, route: &OwnRoute) {
        let OwnRoute { is_carried, gateways, source, mtu } = route;
        if let Err(error) =
            self.netlink.set_own_route(prefix, kind(*is_carried), gateways, *source, *mtu)
        {
            // An older one would lead the wrong way.
            _ = self.remove(prefix, *is_carried);
            self.refused.push(prefix);
            self.refusal = Some(error);
        }
    }

    pub(super) fn remove(&self, prefix: IpNet, is_carried: bool) -> Result<()> {
        let removed = self.netlink.remove_own_route(prefix, kind(is_carried));
        removed.with_context(|| format!("cannot remove our route to {prefix}"))
    }

    pub(super) fn hear_removal(&self, routing: &mut Routing, prefix: IpNet, kind: OwnKind) {
        if routing.wants_own_route(prefix, kind == OwnKind::Carried) {
            routing.miss_own_route(prefix);
        }
    }

    pub(super) fn note_found(&mut self, prefix: IpNet, kind: OwnKind) {
        self.found.push((prefix, kind));
    }

    /// Call this only when `routing` has settled.
    pub(super) fn remove_leftovers(&mut self, routing: &Routing) -> Result<()> {
        let found = std::mem::take(&mut self.found).into_iter();
        let found = found.map(|(prefix, kind)| (prefix, kind == OwnKind::Carried));
        let mut unwanted =
            found.filter(|&(prefix, is_carried)| !routing.wants_own_route(prefix, is_carried));
        unwanted.try_for_each(|(prefix, is_carried)| self.remove(prefix, is_carried))
    }

    /// Has the refused ones tried again. Fails with the last reason, if there are any.
    pub(super) fn retry(&mut self, routing: &mut Routing) -> Result<()> {
        self.refused.drain(..).for_each(|prefix| routing.miss_own_route(prefix));
        self.refusal.take().map_or(Ok(()), |error| Err(error.into()))
    }
}
