//! What an agent saves so that its successor can adopt the router.
//!
//! It is a cache: the controller has the rules too. Only a file of a newer format stops an agent.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::FORMAT;

use crate::rules::Rules;
use crate::xdp::Identity;

const STATE: &str = "state.json";
const SLOTS: [&str; 2] = ["slot0.json", "slot1.json"];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    pub election_id: u64,
    pub version: u64,
    pub ingress_epoch: Epoch,
    /// The slot that serves each epoch; absent before the first plan.
    pub slots: Option<[u32; 2]>,
    pub program: Option<Identity>,
    /// Counts the switches of the maps. The maps hold the same count, which reveals a file that has
    /// fallen behind.
    #[serde(default)]
    pub switches: u64,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

pub(crate) struct Files {
    folder: PathBuf,
    _lock: Option<File>,
}

/// Only the files are private. The folder stays readable, because BIRD may have to read a file in
/// it as another user.
fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

/// Keeps a file that cannot be read under another name, for whoever wants to know why.
pub(crate) fn set_aside(path: &Path, why: impl std::fmt::Display) {
    let aside = path.with_added_extension("damaged");
    let place = if fs::rename(path, &aside).is_ok() { &aside } else { path };
    tracing::warn!(
        "cannot use {}: {why:#}; going on without it, and it is kept as {}",
        path.display(),
        place.display()
    );
}

impl Files {
    /// An agent of an earlier release is known only by its lock.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let lock = fs::create_dir_all(folder).and_then(|()| create_private(&folder.join("lock")));
        if let Ok(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
            bail!("another agent is using {}", folder.display());
        }
        Ok(Self { folder: folder.to_owned(), _lock: lock.ok() })
    }

    pub(super) fn refuse_newer_formats(&self) -> Result<()> {
        for path in [STATE, SLOTS[0], SLOTS[1]].map(|name| self.folder.join(name)) {
            let header = fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
            let format = header.map_or(0, |Header { format }| format);
            ensure!(
                format <= FORMAT,
                "cannot read {}: it has format {format}, and this Sidestep reads up to {FORMAT}; \
                 install the newer Sidestep again, or remove the file",
                path.display()
            );
        }
        Ok(())
    }

    pub(super) fn load(&self) -> Saved {
        let check = |saved: &Saved| {
            ensure!(saved.slots.into_iter().flatten().all(|it| it < 2), "it names a slot past 1");
            Ok(())
        };
        self.read(STATE, check).unwrap_or_default()
    }

    pub(super) fn save(&self, saved: &Saved) -> Result<()> {
        self.write(STATE, 1, saved)
    }

    pub(super) fn load_rules(&self, slot: usize) -> Option<Rules> {
        self.read(SLOTS[slot], Rules::check)
    }

    pub(super) fn save_rules(&self, slot: usize, rules: &Rules) -> Result<()> {
        self.write(SLOTS[slot], rules.ir.format(), rules)
    }

    /// Removes what an agent has saved in a folder.
    pub(crate) fn clear(folder: &Path) {
        for name in [STATE, SLOTS[0], SLOTS[1]] {
            _ = fs::remove_file(folder.join(name));
        }
    }

    /// `None` if it is missing or damaged.
    fn read<T: DeserializeOwned>(&self, name: &str, check: impl Fn(&T) -> Result<()>) -> Option<T> {
        let path = self.folder.join(name);
        let read = || {
            let bytes = fs::read(&path)?;
            let Header { .. } = serde_json::from_slice(&bytes)?;
            let content = serde_json::from_slice(&bytes)?;
            check(&content).map(|()| content)
        };
        path.exists().then(read)?.inspect_err(|error| set_aside(&path, error)).ok()
    }

    fn write<T: Serialize>(&self, name: &str, format: u32, content: &T) -> Result<()> {
        let draft = self.folder.join("draft");
        let path = self.folder.join(name);
        let bytes = serde_json::to_vec(&Versioned { format, content })?;
        let write = || {
            fs::create_dir_all(&self.folder)?;
            let mut file = create_private(&draft)?;
            file.write_all(&bytes)?;
            // Without this, a power cut could leave an empty file under the real name.
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        let written = write().inspect_err(|_| _ = fs::remove_file(&draft));
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}
