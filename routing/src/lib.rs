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
mod change;
mod diversions;
mod fallback;
mod fib;
mod group;
mod groups;
mod holds;
mod identity;
mod igps;
pub mod kernel;
mod key_map;
mod last_resorts;
mod neighbours;
mod own_routes;
mod protocol;
mod resolutions;
mod routing;
mod shared_map;
mod stale;
mod table;
mod unprotected;

pub use change::{Change, Entry};
pub use diversions::Policy;
pub use group::{Backup, Group, Hop, Source};
pub use groups::GroupId;
pub use identity::Via;
pub use neighbours::{Adjacency, Exclusion, LabelSupport, Link, Neighbour};
pub use own_routes::{Gateway, OwnKey, OwnKind, OwnRoute};
pub use protocol::Protocol;
pub use routing::{Coverage, Found, Gap, Routing, Settings, Tally};
pub use unprotected::Unprotected;
