//! The routing daemons that supply backups, behind one interface.

use std::path::PathBuf;

use anyhow::Result;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::Protocol;

use crate::frr::Isisd;

#[derive(Clone, Debug, PartialEq)]
pub enum RoutingDaemon {
    /// The folder of its vty sockets.
    Frr(PathBuf),
    /// Its control socket.
    Bird(PathBuf),
}

/// A connection to one protocol of a daemon. After an error from the daemon, a new one is made.
pub trait LinkStateReader: Send {
    /// Whether the daemon has closed the connection.
    fn has_gone(&self) -> bool;

    /// The database's text, if it has changed since the last call.
    fn changed_database(&mut self) -> Result<Option<String>>;

    /// Every level or area of that text.
    fn read_database(&self, text: &str) -> Result<Vec<Database>>;

    /// Those whose adjacencies are up. Call [`Self::changed_database`] first.
    fn neighbours(&mut self) -> Result<Vec<Neighbour>>;
}

impl RoutingDaemon {
    pub fn protocols(&self) -> &'static [Protocol] {
        match self {
            Self::Frr(_) => &[Protocol::IsIs],
            Self::Bird(_) => &[],
        }
    }

    /// `None` if that part of the daemon does not run, which is no fault.
    pub fn connect(&self, protocol: Protocol) -> Result<Option<Box<dyn LinkStateReader>>> {
        Ok(match (self, protocol) {
            (Self::Frr(folder), Protocol::IsIs) if folder.join("isisd.vty").exists() => {
                Some(Box::new(Isisd::connect(folder)?))
            }
            _ => None,
        })
    }
}
