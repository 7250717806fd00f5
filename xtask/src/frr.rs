//! `cargo xtask test --frr`: runs the tests of FRR with Debian 13's release of it.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::shell::target_dir;
use crate::{testing, trixie};

const VERSION: &str = "10.3";
const DAEMONS: &str = "usr/lib/frr";

pub(crate) fn test(arguments: &[OsString]) -> Result<()> {
    let filter = match arguments {
        [version] if version == VERSION => String::new(),
        [version, filter] if version == VERSION => filter.to_string_lossy().into_owned(),
        _ => bail!("`test --frr` takes the version {VERSION}, and one filter at most"),
    };
    testing::set_up()?;
    let mut tests = testing::end_to_end_tests("frr::")?;
    tests.retain(|test| test.contains(&filter));
    ensure!(!tests.is_empty(), "no test of FRR matches {filter:?}");

    let mut command = testing::command()?;
    command.args(["--test", testing::END_TO_END, "--", "--exact"]).args(tests);
    // The tests ask the running daemons for their version.
    command.env("SIDESTEP_FRR_DIR", fetch()?).env("SIDESTEP_FRR_VERSION", VERSION);
    testing::run_and_list_skips(&mut command)
}

/// A folder with a wrapper for each daemon and for vtysh. It is downloaded once.
fn fetch() -> Result<PathBuf> {
    let folder = target_dir().join("frr").join(VERSION);
    if !folder.exists() {
        // An interrupted download must not pass for FRR.
        let partial = folder.with_file_name("partial");
        _ = fs::remove_dir_all(&partial);
        trixie::unpack("frr", &partial)?;
        trixie::wrap(&partial, Path::new("usr/bin/vtysh"), "frr")?;
        for entry in fs::read_dir(partial.join("root").join(DAEMONS))? {
            let name = entry?.file_name();
            if name == "zebra" || name.to_string_lossy().ends_with('d') && name != "frr-reload" {
                trixie::wrap(&partial, &Path::new(DAEMONS).join(name), "frr")?;
            }
        }
        fs::rename(&partial, &folder)?;
    }
    Ok(folder)
}
