//! A copy of the configuration that BIRD runs.
//!
//! BIRD can only read a whole configuration. Its own file may be half edited, and would enable what
//! an operator has disabled. So it is given a copy of what it last read.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};

use super::bird_config::{self, Flattened};
use crate::bird::Socket;

pub(super) struct ConfigCopy {
    socket: PathBuf,
    /// What BIRD last read of its own files. It holds until BIRD is configured after this file's
    /// modification time.
    copy: PathBuf,
    /// What BIRD is given to read.
    handed_over: PathBuf,
}

pub(super) fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}

impl ConfigCopy {
    /// Its files are in `folder`, and their names begin with `name`.
    pub(super) fn new(socket: PathBuf, folder: &Path, name: &str) -> Self {
        let [copy, handed_over] =
            ["copy", "running"].map(|it| folder.join(format!("{name}-{it}.conf")));
        Self { socket, copy, handed_over }
    }

    pub(super) fn connect(&self) -> Result<Socket> {
        Socket::connect(&self.socket)
    }

    /// Copies BIRD's files again if it has read them since. `kept` stays an include.
    pub(super) fn refresh(&self, bird: &mut Socket, kept: Option<&Path>) -> Result<()> {
        let [earliest, latest] = bird.configured_between()?;
        if modified(&self.copy) < Some(earliest) {
            let path = bird.configuration_file()?;
            let files = Flattened::read(&path, kept)?;
            ensure!(
                files.last_edited <= latest,
                "{} was edited after BIRD read it; run `birdc configure`",
                path.display()
            );
            self.write_private(&self.copy, &files.text)?;
        }
        Ok(())
    }

    pub(super) fn text(&self) -> Result<Vec<u8>> {
        fs::read(&self.copy).with_context(|| format!("cannot read {}", self.copy.display()))
    }

    /// Has BIRD run a text that was made from the copy. `options` are those of its `configure`.
    pub(super) fn hand_over(&self, bird: &mut Socket, text: &[u8], options: &str) -> Result<()> {
        self.write_private(&self.handed_over, text)?;
        bird.ask(&format!("configure {} {options}", bird_config::string(&self.handed_over)?))?;
        Ok(File::open(&self.copy)?.set_modified(SystemTime::now())?)
    }

    /// A configuration may hold passwords, so only the user that BIRD runs as can read it.
    fn write_private(&self, path: &Path, text: &[u8]) -> Result<()> {
        let draft = path.with_extension("new");
        let write = || {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            fchown(&file, Some(self.socket.metadata()?.uid()), None)?;
            file.write_all(text)?;
            // The kernel's own stamp may be some milliseconds old.
            file.set_modified(SystemTime::now())?;
            fs::rename(&draft, path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
