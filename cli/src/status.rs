//! How a run ends: its exit status, and the message of an error.

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use sidestep_lab::BadRequest;
use sidestep_planner::{PlanError, ir, read};

/// Whether a check found a fault.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Finding {
    Sound,
    Faulty,
}

/// An error whose exit status the user has chosen.
#[derive(Debug)]
pub(crate) struct WithStatus {
    pub message: String,
    pub status: u8,
}

impl fmt::Display for WithStatus {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for WithStatus {}

/// An error that ends the run with status 2.
pub(crate) fn bad_request(message: impl fmt::Display) -> anyhow::Error {
    BadRequest(format!("{message:#}")).into()
}

/// Prints the error if there is one, and returns the exit status.
pub(crate) fn report(outcome: anyhow::Result<Finding>) -> ExitCode {
    let error = match outcome {
        Ok(Finding::Sound) => return ExitCode::SUCCESS,
        Ok(Finding::Faulty) => return ExitCode::FAILURE,
        Err(error) => error,
    };
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    _ = writeln!(io::stderr(), "error: {error:#}");
    if let Some(&WithStatus { status, .. }) = error.downcast_ref() {
        return status.into();
    }
    let is_bad_input = error.is::<BadRequest>()
        || error.is::<read::Error>()
        || error.is::<PlanError>()
        || error.is::<ir::IrError>();
    ExitCode::from(if is_bad_input { 2 } else { 1 })
}
