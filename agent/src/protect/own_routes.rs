//! Writes the routes that the agent adds, and mends what somebody else does to them.

use std::io;

use anyhow::{Context, Result};
use sidestep_linux::{self as linux, FibHop, Netlink, OwnProtocol};
use sidestep_routing::{Gateway, OwnKey, OwnKind, OwnRoute, Routing};

use super::last_resorts::LastResorts;

pub(super) struct OwnRoutes {
    netlink: Netlink,
    protocol: OwnProtocol,
    /// The routes that the kernel has refused, and its last reason.
    refused: Vec<OwnKey>,
    refusal: Option<io::Error>,
    /// The routes of ours that the kernel has shown. They may be an earlier agent's.
    found: Vec<OwnKey>,
    found_objects: Vec<u32>,
    last_resorts: LastResorts,
}

fn for_kernel(OwnKey { table, prefix, kind }: OwnKey) -> linux::OwnKey {
    let kind = match kind {
        OwnKind::Carried => linux::OwnKind::Carried,
        OwnKind::Standby => linux::OwnKind::Standby,
        OwnKind::Diversion => linux::OwnKind::Diversion,
        OwnKind::Guard => linux::OwnKind::Guard,
        OwnKind::LastResort => linux::OwnKind::LastResort,
        OwnKind::LastResortByBackup => linux::OwnKind::LastResortByBackup,
    };
    linux::OwnKey { table, prefix, kind }
}

pub(super) fn from_kernel(linux::OwnKey { table, prefix, kind }: linux::OwnKey) -> OwnKey {
    let kind = match kind {
        linux::OwnKind::Carried => OwnKind::Carried,
        linux::OwnKind::Standby => OwnKind::Standby,
        linux::OwnKind::Diversion => OwnKind::Diversion,
        linux::OwnKind::Guard => OwnKind::Guard,
        linux::OwnKind::LastResort => OwnKind::LastResort,
        linux::OwnKind::LastResortByBackup => OwnKind::LastResortByBackup,
    };
    OwnKey { table, prefix, kind }
}

impl OwnRoutes {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            protocol: OwnProtocol::default(),
            refused: Vec::new(),
            refusal: None,
            found: Vec::new(),
            found_objects: Vec::new(),
            last_resorts: LastResorts::default(),
        })
    }

    /// Call this once a route of BIRD's has been seen, whichever daemon the agent was told of.
    pub(super) fn make_way_for_bird(&mut self) {
        self.protocol = OwnProtocol::Kernel;
    }

    pub(super) fn add(&mut self, own: OwnKey, OwnRoute { gateways, source, mtu }: &OwnRoute) {
        let hop = |&Gateway { ifindex, address, weight }: &Gateway| FibHop {
            ifindex,
            gateway: address,
            weight,
            ..FibHop::default()
        };
        let hops: Vec<_> = gateways.iter().map(hop).collect();
        let netlink = &self.netlink;
        let key = for_kernel(own);
        let outcome = match own.kind {
            OwnKind::Guard => {
                self.last_resorts.set_guard(netlink, own, key, self.protocol, hops[0].ifindex)
            }
            _ => netlink.set_own_route(key, self.protocol, &hops, *source, *mtu),
        };
        if own.kind == OwnKind::LastResort {
            self.last_resorts.note_route(own, true);
        }
        if let Err(error) = outcome {
            // An older route under this key would lead to the wrong next hop.
            if own.kind != OwnKind::Guard {
                _ = self.remove(own);
            }
            self.refused.push(own);
            // A guard that is refused for a lost carrier is no trouble: the notice of that loss is
            // about to come.
            if own.kind != OwnKind::Guard || error.kind() != io::ErrorKind::NetworkDown {
                self.refusal = Some(error);
            }
        }
    }

    pub(super) fn remove(&mut self, own: OwnKey) -> Result<()> {
        let removed = self.netlink.remove_own_route(for_kernel(own));
        self.last_resorts.forget_guard(&self.netlink, own);
        self.last_resorts.note_route(own, false);
        removed.with_context(|| format!("cannot remove our route to {}", own.prefix))
    }

    pub(super) fn note_found(&mut self, own: OwnKey) {
        self.found.push(own);
    }

    pub(super) fn note_found_object(&mut self, id: u32) {
        self.found_objects.push(id);
    }

    pub(super) fn guard_with(&self, object: u32) -> Option<OwnKey> {
        self.last_resorts.guard_with(object)
    }

    pub(super) fn mend_rules(&mut self) -> Result<()> {
        self.last_resorts.mend_rules(&self.netlink).context("cannot set our routing rules")
    }

    /// Call this only when `routing` has settled.
    pub(super) fn remove_leftovers(&mut self, routing: &Routing) -> Result<()> {
        let mut found = std::mem::take(&mut self.found);
        // A guard goes after the routes that it hides.
        found.sort_by_key(|own| own.kind == OwnKind::Guard);
        for own in found.into_iter().filter(|&own| !routing.wants_own_route(own)) {
            self.remove(own)?;
        }
        for id in std::mem::take(&mut self.found_objects) {
            if self.guard_with(id).is_none() {
                self.netlink.remove_object(id)?;
            }
        }
        Ok(())
    }

    /// Has `routing` ask for the refused routes again. Fails with the kernel's last reason, if
    /// there is one.
    pub(super) fn retry(&mut self, routing: &mut Routing) -> Result<()> {
        self.refused.drain(..).for_each(|own| routing.miss_own_route(own));
        self.refusal.take().map_or(Ok(()), |error| Err(error.into()))
    }
}
