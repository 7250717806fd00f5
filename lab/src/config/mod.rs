//! The text of the routing daemons' configuration files.

pub(crate) mod bird;
pub(crate) mod frr;
mod igp;

pub(crate) use self::igp::ospf_cost;
