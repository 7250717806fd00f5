//! What later commands need to know of how a lab was started.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{Control, Routing, Tunnels};

/// A field that an earlier release did not write takes its default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Manifest {
    /// The `sidestep` binary that runs its daemons.
    pub program: PathBuf,
    pub reconverge: bool,
    pub max_hold_down_ms: Option<u64>,
    pub max_rules: usize,
    pub fast_prefixes: usize,
    pub max_hitless: usize,
    /// Whether the daemons end with the thread that started them.
    pub is_temporary: bool,
    pub control: Control,
    pub routing: Routing,
    pub tunnels: Option<Tunnels>,
    /// Whether the lab's folder has an `agent.toml`.
    pub has_agent_config: bool,
    pub keeps_default_probes: bool,
    pub igp_is_frr: bool,
    pub accelerates: bool,
    /// The folder of FRR's programs, so that a daemon restarts as the same release.
    pub frr_programs: Option<PathBuf>,
}

impl Manifest {
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&std::fs::read(folder.join("lab.json"))?)?)
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        Ok(std::fs::write(folder.join("lab.json"), serde_json::to_vec(self)?)?)
    }
}
