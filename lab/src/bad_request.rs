//! The error that the command line reports as bad input.

/// A request that makes no sense, as opposed to one that failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadRequest(pub String);

pub(crate) fn bad_request(message: impl Into<String>) -> anyhow::Error {
    BadRequest(message.into()).into()
}
