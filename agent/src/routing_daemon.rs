//! The routing daemons that supply backups, behind one interface.

use std::path::{Path, PathBuf};

use anyhow::Result;
use sidestep_routing::Protocol;

use crate::bird::BirdOspf;
use crate::frr::{Isisd, Ospfd, Vty};
pub use crate::link_state_reader::LinkStateReader;

#[derive(Clone, Debug, PartialEq)]
pub enum RoutingDaemon {
    /// The folder of its vty sockets.
    Frr(PathBuf),
    /// Its control socket.
    Bird(PathBuf),
}

impl RoutingDaemon {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Frr(_) => "FRR",
            Self::Bird(_) => "BIRD",
        }
    }

    pub fn protocols(&self) -> &'static [Protocol] {
        match self {
            Self::Frr(_) => {
                &[Protocol::Ospf2, Protocol::Ospf3, Protocol::IsIs, Protocol::OpenFabric]
            }
            Self::Bird(_) => &[Protocol::Ospf2, Protocol::Ospf3],
        }
    }

    /// `None` if that part of the daemon does not run, which is no fault.
    pub fn connect(&self, protocol: Protocol) -> Result<Option<Box<dyn LinkStateReader>>> {
        match (self, protocol) {
            (Self::Frr(folder), Protocol::Ospf2) => Ok(Ospfd::connect_v2(folder)?.map(boxed)),
            (Self::Frr(folder), Protocol::Ospf3) => Ok(Ospfd::connect_v3(folder)?.map(boxed)),
            (Self::Frr(folder), Protocol::IsIs) => connect_isis(folder, "isisd", "isis"),
            (Self::Frr(folder), Protocol::OpenFabric) => {
                connect_isis(folder, "fabricd", "openfabric")
            }
            (Self::Bird(socket), Protocol::Ospf2 | Protocol::Ospf3) => {
                Ok(BirdOspf::connect(socket, protocol == Protocol::Ospf3)?.map(boxed))
            }
            (Self::Bird(_), Protocol::IsIs | Protocol::OpenFabric) => Ok(None),
        }
    }
}

fn boxed(reader: impl LinkStateReader + 'static) -> Box<dyn LinkStateReader> {
    Box::new(reader)
}

fn connect_isis(
    folder: &Path,
    daemon: &str,
    keyword: &'static str,
) -> Result<Option<Box<dyn LinkStateReader>>> {
    let Some(vty) = Vty::connect_if_running(folder, daemon)? else { return Ok(None) };
    let mut reader = Isisd::new(vty, keyword);
    Ok(reader.has_area()?.then(|| boxed(reader)))
}
