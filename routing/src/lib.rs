//! Where the kernel forwards: routes, next-hop groups, and the choice of backups.
//!
//! The kernel says which routes exist and where they lead. Backups are its other next hops,
//! and those that a daemon's database gives. [`Routing`] is handed what has happened and the time, and returns what to change. It
//! touches no socket and no clock.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod backups;
mod diversions;
mod groups;
mod holds;
mod igps;
mod installed;
pub mod kernel;
mod neighbours;
mod own_routes;
mod protocol;
mod routing;

pub use backups::Unprotected;
pub use diversions::Policy;
pub use groups::{Backup, Group, GroupId, Hop, Via};
pub use neighbours::{Adjacency, Exclusion, LabelSupport, Link, Neighbour};
pub use own_routes::{Gateway, OwnKey, OwnKind, OwnRoute};
pub use protocol::Protocol;
pub use routing::{Change, Entry, Gap, Routing, Settings};
