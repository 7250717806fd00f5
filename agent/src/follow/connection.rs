//! Keeps a connection to a daemon from one question to the next.

use anyhow::Result;

/// Uses a connection, which is made if there is none, and dropped if it fails.
pub(super) fn ask_over<C, T>(
    connection: &mut Option<C>,
    connect: impl FnOnce() -> Result<C>,
    ask: impl FnOnce(&mut C) -> Result<T>,
) -> Result<T> {
    let mut open = connection.take().map_or_else(connect, Ok)?;
    ask(&mut open).inspect(|_| *connection = Some(open))
}
