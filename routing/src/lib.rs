//! Beside a routing daemon: routes, next-hop groups, and the choice of backups.
//!
//! The kernel says which routes exist and where they lead. The daemon's database only supplies
//! backups. [`Routing`] is handed what has happened and the time, and returns what to change. It
//! touches no socket and no clock.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod backups;
mod groups;
mod holds;
mod installed;
pub mod kernel;
mod neighbours;
mod own_routes;
mod protocol;
mod routing;

pub use backups::Unprotected;
pub use groups::{Backup, Group, GroupId, Hop, Via};
pub use neighbours::{Adjacency, LabelSupport, Neighbour};
pub use own_routes::OwnRoute;
pub use protocol::Protocol;
pub use routing::{Change, Entry, Gap, Routing, Settings};
