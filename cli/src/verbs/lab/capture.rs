use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_lab::{Capture, Lab, catch_interrupts};

use crate::output::Output;
use crate::select;
use crate::units::{count, parse_duration};

#[derive(clap::Args)]
pub(super) struct Args {
    lab: String,
    /// The link between these routers
    #[arg(long, required = true, num_args = 2, value_names = ["A", "B"], action = clap::ArgAction::Set)]
    link: Vec<String>,
    /// The pcap file to write, or - for standard output
    #[arg(short = 'w', long, value_name = "OUT.pcap")]
    write: PathBuf,
    /// Stop after this many frames
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Leave out the routers' BFD probes
    #[arg(long)]
    no_probes: bool,
}

impl Args {
    pub(super) fn run(self, out: &mut Output) -> Result<()> {
        let lab = Lab::open(&self.lab)?;
        let links = select::links_between(lab.topology(), &self.link[0], &self.link[1])?;
        let mut limits = Capture::default();
        (limits.count, limits.duration, limits.skip_probes) =
            (self.count, self.duration, self.no_probes);
        let mut file;
        let pcap: &mut dyn Write = if self.write.as_os_str() == "-" {
            out
        } else {
            file = BufWriter::new(
                File::create(&self.write)
                    .with_context(|| format!("cannot write {}", self.write.display()))?,
            );
            &mut file
        };
        catch_interrupts()?;
        let (written, missed) = lab.capture(&links, limits, pcap)?;
        tracing::info!("Captured {}.", count(written, "frame"));
        if missed > 0 {
            tracing::warn!("{missed} more came too fast to capture");
        }
        Ok(())
    }
}
