//! Asks BIRD for what the kernel cannot tell: its OSPF databases and neighbours.

mod ospf;
mod socket;

pub(crate) use self::ospf::{BirdOspf, full_adjacencies};
pub(crate) use self::socket::Socket;
