//! What the agent asks of a link-state protocol, whichever daemon runs it.

use anyhow::Result;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;

/// A connection to one protocol of a daemon. After an error from the daemon, a new one is made.
pub trait LinkStateReader: Send {
    /// Whether the daemon has closed the connection.
    fn has_gone(&self) -> bool;

    /// The database's text, if it has changed since the last call.
    fn changed_database(&mut self) -> Result<Option<String>>;

    /// Reads every level or area from that text.
    fn read_database(&self, text: &str) -> Result<Vec<Database>>;

    /// The neighbours whose adjacencies are up. Call [`Self::changed_database`] first.
    fn neighbours(&mut self) -> Result<Vec<Neighbour>>;
}
