//! Asks FRR for what the kernel cannot tell: IS-IS's database, and how zebra came by a route.

mod isisd;
mod vty;
mod zebra;

pub(crate) use self::isisd::Isisd;
pub use self::vty::Vty;
pub(crate) use self::zebra::Zebra;
