//! Tells BIRD of silent interfaces, and changes nothing else in it.
//!
//! They are listed as stubs in a file that its OSPF areas include, and a stub drops its neighbour at
//! once. But BIRD can only read a whole configuration. Its own file may be half edited, and would
//! enable what an operator has disabled. So it is given a copy of what it last read.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};

use super::bird_config::{self, Flattened, pattern};
use crate::bird::Socket;

/// How often the copy is checked against BIRD, and a failure is tried again.
const EVERY: Duration = Duration::from_secs(1);

pub(super) struct Bird {
    socket: PathBuf,
    stubs: PathBuf,
    /// What BIRD last read of its own files. It holds until BIRD is configured after this file's
    /// modification time.
    copy: PathBuf,
    /// That copy, with each protocol's present state.
    handed_over: PathBuf,
    /// Unknown at first: an earlier agent may have died before it could tell.
    is_told: Option<bool>,
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}

impl Bird {
    pub(super) fn spawn(socket: PathBuf, folder: &Path) -> Result<Sender<Vec<String>>> {
        let folder = std::path::absolute(folder)?;
        let bird = Self {
            socket,
            stubs: folder.join("silent.conf"),
            copy: folder.join("bird-copy.conf"),
            handed_over: folder.join("bird-running.conf"),
            is_told: None,
        };
        // BIRD does not start if a file that it includes is missing.
        let made = File::options().create(true).append(true).open(&bird.stubs);
        made.with_context(|| format!("cannot write {}", bird.stubs.display()))?;
        let (sender, lists) = channel();
        std::thread::Builder::new().name("bird".into()).spawn(move || bird.run(&lists))?;
        Ok(sender)
    }

    fn run(mut self, lists: &Receiver<Vec<String>>) {
        let (mut silent, mut trouble) = (None, None);
        loop {
            match lists.recv_timeout(EVERY) {
                Ok(list) => silent = lists.try_iter().last().or(Some(list)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let outcome = silent.as_deref().map_or(Ok(()), |silent| self.bring_up_to_date(silent));
            let why = outcome
                .err()
                .filter(|_| self.is_told == Some(false))
                .map(|error| format!("{error:#}"));
            if let Some(why) = why.as_ref().filter(|_| why != trouble) {
                tracing::warn!("cannot tell BIRD of a silent port, and will go on trying: {why}");
            }
            trouble = why;
        }
    }

    fn bring_up_to_date(&mut self, silent: &[String]) -> Result<()> {
        let stub = |name: &String| format!("interface {} {{ stub yes; }};\n", pattern(name));
        let stubs: String = silent.iter().map(stub).collect();
        if fs::read_to_string(&self.stubs).ok().as_ref() != Some(&stubs) {
            self.is_told = Some(false);
            let draft = self.stubs.with_extension("new");
            fs::write(&draft, stubs).and_then(|()| fs::rename(&draft, &self.stubs))?;
        }
        let mut bird = Socket::connect(&self.socket)?;
        let [earliest, latest] = bird.configured_between()?;
        let is_told = *self.is_told.get_or_insert(modified(&self.stubs) < Some(earliest));
        if modified(&self.copy) < Some(earliest) {
            let path = bird.configuration_file()?;
            let files = Flattened::read(&path, &self.stubs)?;
            ensure!(
                files.last_edited <= latest,
                "{} was edited after BIRD read it; run `birdc configure`",
                path.display()
            );
            self.write_private(&self.copy, &files.text)?;
        }
        if !is_told {
            let text = bird_config::with_states(&fs::read(&self.copy)?, &bird.protocols()?);
            self.write_private(&self.handed_over, &text)?;
            bird.ask(&format!("configure {}", bird_config::string(&self.handed_over)?))?;
            File::open(&self.copy)?.set_modified(SystemTime::now())?;
            self.is_told = Some(true);
        }
        Ok(())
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
