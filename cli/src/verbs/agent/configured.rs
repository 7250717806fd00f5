//! Joins the configuration file and the command line. A flag that is typed beats the file's.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::FromArgMatches;
use sidestep_agent::{ProbeEntry, Protecting, Reload};

use super::args::{Args, command};
use super::file;
use crate::bad_request;

/// A running agent applies changes to these flags when it rereads the file.
const RELOADED: [&str; 2] = ["--probe-interval=", "--probe-multiplier="];

#[derive(Clone)]
pub(crate) struct Configured {
    path: PathBuf,
    typed: Vec<OsString>,
    file_flags: Vec<String>,
    entries: Vec<ProbeEntry>,
}

impl Configured {
    /// `typed` are the agent's flags on the command line.
    pub(crate) fn read(path: PathBuf, typed: Vec<OsString>) -> Result<Self> {
        let file::File { flags: file_flags, entries } = file::read(&path, &command())?;
        Ok(Self { path, typed, file_flags, entries })
    }

    pub(super) fn args(&self) -> Result<Args> {
        let from_file = self.file_flags.iter().map(OsString::from);
        let words = ["agent".into()].into_iter().chain(from_file).chain(self.typed.clone());
        let matches = command().try_get_matches_from(words);
        matches.and_then(|matches| Args::from_arg_matches(&matches)).map_err(|error| {
            let text = error.to_string();
            let lines = text.lines().take_while(|line| !line.is_empty()).map(str::trim);
            let cause = lines.collect::<Vec<_>>().join(" ").replacen("error: ", "", 1);
            bad_request(format!("{}: {cause}", self.path.display()))
        })
    }

    pub(crate) fn protecting(&self) -> Result<Option<Protecting>> {
        let settings = self.args()?.protecting.settings(self.entries.clone());
        settings.map_err(|error| bad_request(format!("{}: {error}", self.path.display())))
    }

    fn fixed_flags(&self) -> Vec<&String> {
        let is_fixed = |flag: &&String| !RELOADED.iter().any(|it| flag.starts_with(it));
        let mut fixed: Vec<_> = self.file_flags.iter().filter(is_fixed).collect();
        fixed.sort();
        fixed
    }

    pub(super) fn reloader(self) -> Reload {
        Arc::new(move || {
            let new = Self::read(self.path.clone(), self.typed.clone())?;
            let probing = new.protecting()?.map(|it| it.probing).unwrap_or_default();
            if new.fixed_flags() != self.fixed_flags() {
                tracing::warn!(
                    "only probes and exclusions change now; the other settings need a restart"
                );
            }
            Ok(probing)
        })
    }
}
