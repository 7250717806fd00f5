//! `cargo xtask test --frr`: runs the tests of FRR and of OSPF with Debian 13's FRR and BIRD.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::shell::target_dir;
use crate::{testing, trixie};

const VERSION: &str = "10.3";
const BIRD_VERSION: &str = "3";
const DAEMONS: &str = "usr/lib/frr";

pub(crate) fn test(arguments: &[OsString]) -> Result<()> {
    let filter = match arguments {
        [version] if version == VERSION => String::new(),
        [version, filter] if version == VERSION => filter.to_string_lossy().into_owned(),
        _ => bail!("`test --frr` takes the version {VERSION}, and one filter at most"),
    };
    testing::set_up()?;
    let mut tests = testing::end_to_end_tests("frr::")?;
    tests.extend(testing::end_to_end_tests("ospf::")?);
    tests.extend(testing::end_to_end_tests("bgp::")?);
    tests.retain(|test| test.contains(&filter));
    ensure!(!tests.is_empty(), "no test of FRR or of OSPF matches {filter:?}");

    let mut command = testing::command()?;
    command.args(["--test", testing::END_TO_END, "--", "--exact"]).args(tests);
    // The tests ask the running daemons for their version.
    command.env("SIDESTEP_FRR_DIR", fetch()?).env("SIDESTEP_FRR_VERSION", VERSION);
    command.env("SIDESTEP_BIRD", fetch_bird()?).env("SIDESTEP_BIRD_VERSION", BIRD_VERSION);
    testing::run_and_list_skips(&mut command)
}

/// A folder with a wrapper for each daemon and for vtysh.
pub(crate) fn fetch() -> Result<PathBuf> {
    trixie::unpack_once("frr", target_dir().join("frr").join(VERSION), |folder| {
        trixie::wrap(folder, Path::new("usr/bin/vtysh"), "frr")?;
        for entry in fs::read_dir(folder.join("root").join(DAEMONS))? {
            let name = entry?.file_name();
            let is_daemon = name.to_string_lossy().ends_with('d') && name != "frr-reload";
            if is_daemon || name == "zebra" {
                trixie::wrap(folder, &Path::new(DAEMONS).join(name), "frr")?;
            }
        }
        Ok(())
    })
}

/// A wrapper for the daemon.
fn fetch_bird() -> Result<PathBuf> {
    let wrap = |folder: &Path| trixie::wrap(folder, Path::new("usr/sbin/bird"), "bird");
    let folder = trixie::unpack_once("bird3", target_dir().join("bird").join(BIRD_VERSION), wrap)?;
    Ok(folder.join("bird"))
}
