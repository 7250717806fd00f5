//! What the agent is asked to write to the programs' maps and to the kernel.

use ipnet::IpNet;

use crate::group::Group;
use crate::groups::GroupId;
use crate::kernel::Key;
use crate::own_routes::{OwnKey, OwnRoute};

/// What the programs know of a prefix or a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// The kernel alone forwards by it.
    Kernel,
    Throw,
    Group(GroupId),
    /// The label is the router's own.
    Pop,
}

/// Something to do. They come in an order in which that is safe.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Group(GroupId, Group),
    GroupGone(GroupId),
    /// With `None`, it has gone.
    Entry(Key, Option<Entry>),
    AddRoute(OwnKey, OwnRoute),
    RemoveRoute(OwnKey),
    /// Ask zebra whether this route is recursive, and tell [`crate::Routing::resolve`].
    Resolve(IpNet),
    /// Routes by this interface outlive its carrier, so its neighbour entries must too.
    KeepNeighbours {
        ifindex: u32,
    },
}
