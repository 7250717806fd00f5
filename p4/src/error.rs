//! What can go wrong with a switch.

use std::fmt;

use sidestep_planner::ir::IrError;
use tonic::{Code, Status};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Connecting again may help.
    #[error("the switch is unreachable: {0}")]
    Unreachable(String),
    #[error("another controller, with a higher election id, is this switch's primary")]
    NotPrimary,
    /// It answered, but would not do what was asked: its device id differs, for example.
    #[error("the switch refused: {0}")]
    Refused(String),
    /// The failures of one batch. No later batch was sent, and no packet meets the earlier ones.
    #[error("the switch refused to {}", list(.0))]
    Updates(Vec<FailedUpdate>),
    /// The rules are malformed, or ask for what this backend lacks. Nothing was written.
    #[error("{0}")]
    Rules(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedUpdate {
    /// `insert`, `modify` or `delete`.
    pub verb: &'static str,
    pub table: String,
    /// The entry's key, such as `slot=1 label=16004`.
    pub key: String,
    pub reason: String,
}

impl fmt::Display for FailedUpdate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} [{}] in table {} ({})", self.verb, self.key, self.table, self.reason)
    }
}

fn list(failures: &[FailedUpdate]) -> String {
    failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")
}

/// A gRPC code, and the message that came with it, if any.
pub(crate) fn explain(code: Code, message: &str) -> String {
    if message.is_empty() { format!("{code:?}") } else { format!("{code:?}: {message}") }
}

impl Error {
    pub(crate) fn from_status(status: Status) -> Self {
        // Only a status that tonic made itself, from a failure of the transport, has a source.
        let first = std::error::Error::source(&status);
        if let Some(cause) = std::iter::successors(first, |error| error.source()).last() {
            return Self::Unreachable(cause.to_string());
        }
        let text = explain(status.code(), status.message());
        match status.code() {
            Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded => Self::Unreachable(text),
            Code::PermissionDenied => Self::NotPrimary,
            _ => Self::Refused(text),
        }
    }

    pub(crate) fn from_ir(error: IrError) -> Self {
        Self::Rules(error.to_string())
    }
}
