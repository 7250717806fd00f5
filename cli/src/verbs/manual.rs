use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Command;

use crate::output::Output;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(sidestep completions bash)")]
pub(crate) struct Completions {
    shell: clap_complete::Shell,
}

/// Write the man pages into a folder
#[derive(clap::Args)]
pub(crate) struct ManPages {
    folder: PathBuf,
}

impl Completions {
    pub(crate) fn run(self, mut sidestep: Command, out: &mut Output) -> Result<()> {
        // The generator panics if a write fails, so it does not get the pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut sidestep, "sidestep", &mut script);
        Ok(out.write_all(&script)?)
    }
}

impl ManPages {
    pub(crate) fn run(self, sidestep: Command) -> Result<()> {
        Ok(clap_mangen::generate_to(sidestep, self.folder)?)
    }
}
