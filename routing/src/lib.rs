//! Where the kernel forwards: routes, next-hop groups, and the choice of backups.
//!
//! The kernel says which routes exist and where they lead. Backups are its other next hops,
//! those that an IGP's database gives, and BGP's other paths. [`Routing`] is handed what has
//! happened and the time, and returns what to change. It touches no socket and no clock.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod backups;
pub mod bgp;
mod diversions;
mod fib;
mod groups;
mod holds;
mod igps;
mod installed;
pub mod kernel;
mod key_map;
mod neighbours;
mod own_routes;
mod protocol;
mod resolutions;
mod routing;
mod shared_map;
mod stale;
mod unprotected;

pub use diversions::Policy;
pub use groups::{Backup, Group, GroupId, Hop, Source, Via};
pub use neighbours::{Adjacency, Exclusion, LabelSupport, Link, Neighbour};
pub use own_routes::{Gateway, OwnKey, OwnKind, OwnRoute};
pub use protocol::Protocol;
pub use routing::{Change, Coverage, Entry, Found, Gap, Routing, Settings, Tally};
pub use unprotected::Unprotected;
