//! The flags that every benchmark may read, and the labs that it builds with them.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sidestep_lab::{Options, Temporary};
use sidestep_planner::topology::Topology;

#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The sidestep binary
    #[arg(long, hide = true)]
    pub sidestep: PathBuf,
    /// The data folder of the TopoHub package
    #[arg(long, hide = true)]
    pub topohub: PathBuf,
    /// A Python that has SciPy
    #[arg(long, hide = true)]
    pub python: PathBuf,
    /// The folder of FRR 10.3
    #[arg(long, hide = true)]
    pub newer_frr: Option<PathBuf>,
    /// Debian 13's xdp-forward
    #[arg(long, hide = true)]
    pub xdp_forward: Option<PathBuf>,
    /// How long to watch for false alarms
    #[arg(long, default_value_t = 10)]
    pub minutes: u64,
    /// How long each steady run of `detection` lasts
    #[arg(long, default_value_t = 60)]
    pub seconds: u64,
    /// Also time the planner on this topology
    #[arg(long = "file", value_name = "FILE")]
    pub files: Vec<String>,
}

impl Bench {
    pub(crate) fn sndlib(&self, name: &str) -> String {
        self.topohub.join(format!("sndlib/{name}.json")).display().to_string()
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = Options::new(self.sidestep.clone());
        options.reconverge = false;
        options.max_hold_down = Some(Duration::from_millis(40));
        options
    }

    /// A lab whose controller does not react.
    pub(crate) fn lab(&self, topology: Topology) -> Result<Temporary> {
        Temporary::new("bench", topology, &self.options())
    }
}
