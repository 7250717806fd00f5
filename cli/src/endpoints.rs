//! Where the daemons listen, and the certificates that reach them.

use std::net::{AddrParseError, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use sidestep_api::Tls;

use crate::bad_request;

pub(crate) const AGENT_RUN_DIR: &str = "/run/sidestep/agent";

pub(crate) fn usual_agent_socket() -> PathBuf {
    Path::new(AGENT_RUN_DIR).join("agent.sock")
}

/// A bare port is one of the loopback address.
pub(crate) fn parse_listener(text: &str) -> Result<SocketAddr, AddrParseError> {
    text.parse().map(|port| SocketAddr::from(([127, 0, 0, 1], port))).or_else(|_| text.parse())
}

pub(crate) fn load_tls(folder: Option<&Path>) -> Result<Option<Tls>> {
    folder.map(Tls::load).transpose().map_err(bad_request)
}
