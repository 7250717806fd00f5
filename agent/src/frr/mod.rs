//! Asks FRR for what the kernel cannot tell: the IGP's database, and how zebra came by a route.

pub(crate) mod bgpd;
mod isisd;
mod ospfd;
mod vty;
mod zebra;

pub(crate) use self::isisd::Isisd;
pub(crate) use self::ospfd::Ospfd;
pub use self::vty::Vty;
pub(crate) use self::zebra::Zebra;
