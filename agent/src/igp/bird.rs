//! Tells BIRD of silent interfaces through a file that its OSPF areas include.
//!
//! They are listed there as stubs, and a stub drops its neighbour at once.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Told;
use super::bird_config::{self, pattern};
use super::bird_copy::{ConfigCopy, modified};

/// How often the copy is checked against BIRD, and a failure is tried again.
const EVERY: Duration = Duration::from_secs(1);

pub(super) struct Bird {
    stubs: PathBuf,
    copy: ConfigCopy,
    /// Whether BIRD has read the stubs. This is unknown at first: an earlier agent may have died
    /// before it could tell BIRD.
    is_told: Option<bool>,
    told: Told,
}

impl Bird {
    pub(super) fn spawn(socket: PathBuf, folder: &Path, told: Told) -> Result<Sender<Vec<String>>> {
        let folder = std::path::absolute(folder)?;
        let copy = ConfigCopy::new(socket, &folder, "bird");
        let bird = Self { stubs: folder.join("silent.conf"), copy, is_told: None, told };
        // BIRD does not start if a file that it includes is missing.
        let made = File::options().create(true).append(true).open(&bird.stubs);
        made.with_context(|| format!("cannot write {}", bird.stubs.display()))?;
        let (sender, lists) = channel();
        std::thread::Builder::new().name("bird".into()).spawn(move || bird.run(&lists))?;
        Ok(sender)
    }

    fn run(mut self, lists: &Receiver<Vec<String>>) {
        let mut silent = None;
        let mut trouble = None;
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
        let mut bird = self.copy.connect()?;
        let [earliest, _] = bird.configured_between()?;
        let is_told = *self.is_told.get_or_insert(modified(&self.stubs) < Some(earliest));
        self.copy.refresh(&mut bird, Some(&self.stubs))?;
        if !is_told {
            let text = bird_config::with_states(&self.copy.text()?, &bird.protocols()?);
            self.copy.hand_over(&mut bird, &text, "")?;
            self.is_told = Some(true);
            silent.iter().for_each(|name| self.told.note(name));
        }
        Ok(())
    }
}
