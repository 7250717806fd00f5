//! Builds earlier releases from the git history, for the tests that upgrade from them.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::files::write_script;
use crate::shell::{cargo, output, root, run, target_dir};

pub(crate) struct Release {
    /// The environment variable that gives the tests its binary.
    pub variable: &'static str,
    commit: &'static str,
}

pub(crate) const RELEASES: [Release; 2] = [
    Release {
        variable: "SIDESTEP_FIRST_RELEASE",
        commit: "b3b6c6f9c5305e054464e6c68dc5e08bb97e8ea9",
    },
    Release {
        variable: "SIDESTEP_LAST_RELEASE",
        commit: "cd9249da258e3814adc2f33a2808fea0379b1c75",
    },
];

/// These crates have no deadline in the tests' small networks, and optimising them would take most
/// of the build's time.
const UNOPTIMISED: [&str; 5] = ["cli", "controller", "lab", "p4", "planner"];

impl Release {
    fn name(&self) -> &str {
        &self.commit[..7]
    }

    /// It exists once the release has been built.
    pub(crate) fn binary(&self) -> PathBuf {
        target_dir().join("releases").join(self.name()).join("sidestep")
    }

    /// Builds it once. A shallow clone or a tarball cannot, and its tests then skip.
    pub(crate) fn build(&self) -> Result<()> {
        let binary = self.binary();
        if binary.exists() {
            return Ok(());
        }
        if output(git().args(["cat-file", "-e", self.commit])).is_none() {
            eprintln!("warning: the git history lacks the release {}", self.name());
            return Ok(());
        }
        eprintln!("Building the release {}.", self.name());
        let scratch = binary.with_file_name("build");
        _ = fs::remove_dir_all(&scratch);
        fs::create_dir_all(&scratch)?;
        let archive = scratch.join("source.tar");
        run(git().args(["archive", self.commit, "--output"]).arg(&archive))?;
        run(Command::new("tar").arg("-xf").arg(archive).current_dir(&scratch))?;

        // The build directory is shared, so that dependencies compile once. The release's own
        // crates must not overwrite today's files there. Cargo hashes a wrapper's path into the
        // names of those files, so this wrapper keeps them apart.
        let wrapper = scratch.join("rustc-wrapper");
        write_script(&wrapper, "#!/bin/sh\nexec \"$@\"\n")?;
        let mut build = cargo();
        build.current_dir(&scratch).env("RUSTC_WORKSPACE_WRAPPER", wrapper);
        build.env("CARGO_BUILD_BUILD_DIR", target_dir()).env("CARGO_INCREMENTAL", "0");
        // With the whole workspace, the dependencies get the features that they have in the tests.
        build.args(["build", "--locked", "--workspace"]);
        build.args(["--bin", "sidestep", "--target-dir", "out"]);
        for name in UNOPTIMISED {
            build.arg(format!("--config=profile.dev.package.sidestep-{name}.opt-level=0"));
        }
        run(&mut build).with_context(|| format!("cannot build the release {}", self.name()))?;
        fs::rename(scratch.join("out/debug/sidestep"), binary)?;
        Ok(fs::remove_dir_all(scratch)?)
    }
}

fn git() -> Command {
    let mut command = Command::new("git");
    command.current_dir(root());
    command
}
