//! Writes the routes that the agent adds, and mends what somebody else does to them.

use std::io;

use anyhow::{Context, Result};
use sidestep_linux::{self as linux, FibHop, Netlink, OwnProtocol};
use sidestep_routing::{Gateway, OwnKey, OwnKind, OwnRoute, Routing};

pub(super) struct OwnRoutes {
    netlink: Netlink,
    protocol: OwnProtocol,
    /// Those that the kernel has refused, and the last reason.
    refused: Vec<OwnKey>,
    refusal: Option<io::Error>,
    /// Those that a dump has shown, which may be an earlier agent's.
    found: Vec<OwnKey>,
}

fn for_kernel(OwnKey { table, prefix, kind }: OwnKey) -> linux::OwnKey {
    let kind = match kind {
        OwnKind::Carried => linux::OwnKind::Carried,
        OwnKind::Standby => linux::OwnKind::Standby,
        OwnKind::Diversion => linux::OwnKind::Diversion,
    };
    linux::OwnKey { table, prefix, kind }
}

pub(super) fn from_kernel(linux::OwnKey { table, prefix, kind }: linux::OwnKey) -> OwnKey {
    let kind = match kind {
        linux::OwnKind::Carried => OwnKind::Carried,
        linux::OwnKind::Standby => OwnKind::Standby,
        linux::OwnKind::Diversion => OwnKind::Diversion,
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
        })
    }

    /// A route of BIRD's has been seen, whatever daemon the agent was told of.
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
        if let Err(error) =
            self.netlink.set_own_route(for_kernel(own), self.protocol, &hops, *source, *mtu)
        {
            // An older one would lead the wrong way.
            _ = self.remove(own);
            self.refused.push(own);
            self.refusal = Some(error);
        }
    }

    pub(super) fn remove(&self, own: OwnKey) -> Result<()> {
        let removed = self.netlink.remove_own_route(for_kernel(own));
        removed.with_context(|| format!("cannot remove our route to {}", own.prefix))
    }

    pub(super) fn note_found(&mut self, own: OwnKey) {
        self.found.push(own);
    }

    /// Call this only when `routing` has settled.
    pub(super) fn remove_leftovers(&mut self, routing: &Routing) -> Result<()> {
        let found = std::mem::take(&mut self.found).into_iter();
        found.filter(|&own| !routing.wants_own_route(own)).try_for_each(|own| self.remove(own))
    }

    /// Has the refused ones tried again. Fails with the last reason, if there are any.
    pub(super) fn retry(&mut self, routing: &mut Routing) -> Result<()> {
        self.refused.drain(..).for_each(|own| routing.miss_own_route(own));
        self.refusal.take().map_or(Ok(()), |error| Err(error.into()))
    }
}
