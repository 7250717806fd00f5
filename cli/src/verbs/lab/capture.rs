use anyhow::Result;
use sidestep_lab::Lab;

use crate::output::Output;
use crate::select;
use crate::verbs::capture::Recording;

#[derive(clap::Args)]
pub(super) struct Args {
    lab: String,
    /// The link between these routers
    #[arg(long, required = true, num_args = 2, value_names = ["A", "B"], action = clap::ArgAction::Set)]
    link: Vec<String>,
    #[command(flatten)]
    recording: Recording,
}

impl Args {
    pub(super) fn run(self, out: &mut Output) -> Result<()> {
        let lab = Lab::open(&self.lab)?;
        let links = select::links_between(lab.topology(), &self.link[0], &self.link[1])?;
        self.recording.run(out, |limits, pcap| lab.capture(&links, limits, pcap))
    }
}
