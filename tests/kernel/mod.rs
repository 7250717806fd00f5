//! `agent --kernel`, on a router that is set up by hand and runs no routing daemon.

mod configuring;
mod gateways;
pub(crate) mod labs;
mod lasting;
mod routes;
pub(crate) mod scene;
mod tunnels;
