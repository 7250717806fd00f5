//! What an agent saves so that its successor can adopt the router.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::FORMAT;

use crate::rules::Rules;
use crate::xdp::Identity;

/// It is written before the maps are switched, so it is never behind them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    pub election_id: u64,
    pub version: u64,
    pub ingress_epoch: Epoch,
    /// The slot that serves each epoch; absent before the first plan.
    pub slots: Option<[u32; 2]>,
    pub program: Option<Identity>,
    /// A program of ours that some interface may still run, and that may be replaced.
    pub replaced: Option<Identity>,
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
    _lock: File,
}

/// The folder itself stays open, because BIRD may have to read a file in it as another user.
fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

impl Files {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let lock = fs::create_dir_all(folder).and_then(|()| create_private(&folder.join("lock")));
        let lock = lock.with_context(|| format!("cannot write in {}", folder.display()))?;
        ensure!(lock.try_lock().is_ok(), "another agent is using {}", folder.display());
        Ok(Self { folder: folder.to_owned(), _lock: lock })
    }

    pub(super) fn load(&self) -> Result<Saved> {
        if !self.folder.join("state.json").exists() {
            return Ok(Saved::default());
        }
        let saved: Saved = self.read("state.json")?;
        let is_sound = saved.slots.into_iter().flatten().all(|slot| slot < 2);
        ensure!(is_sound, "{} names a slot past 1", self.folder.join("state.json").display());
        Ok(saved)
    }

    pub(super) fn save(&self, saved: &Saved) -> Result<()> {
        self.write("state.json", 1, saved)
    }

    pub(super) fn load_rules(&self, slot: u32) -> Result<Rules> {
        let name = format!("slot{slot}.json");
        let rules: Rules = self.read(&name)?;
        rules.check().with_context(|| self.folder.join(name).display().to_string())?;
        Ok(rules)
    }

    pub(super) fn save_rules(&self, slot: u32, rules: &Rules) -> Result<()> {
        self.write(&format!("slot{slot}.json"), rules.ir.format(), rules)
    }

    /// Removes what an agent has saved in a folder.
    pub(crate) fn clear(folder: &Path) {
        for name in ["state.json", "slot0.json", "slot1.json"] {
            _ = fs::remove_file(folder.join(name));
        }
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let path = self.folder.join(name);
        let read = || {
            let bytes = fs::read(&path)?;
            let Header { format } = serde_json::from_slice(&bytes)?;
            ensure!(
                format <= FORMAT,
                "it has format {format}, and this Sidestep reads up to {FORMAT}"
            );
            Ok(serde_json::from_slice(&bytes)?)
        };
        read().with_context(|| format!("cannot read {}; remove it to start afresh", path.display()))
    }

    fn write<T: Serialize>(&self, name: &str, format: u32, content: &T) -> Result<()> {
        let (draft, path) = (self.folder.join("draft"), self.folder.join(name));
        let bytes = serde_json::to_vec(&Versioned { format, content })?;
        let write = || {
            let mut file = create_private(&draft)?;
            file.write_all(&bytes)?;
            // Or a power cut could leave an empty file under the real name.
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
