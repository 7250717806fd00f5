use std::fs::File;
use std::io::{BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_agent::{Capture, CaptureLimits};
use sidestep_lab::{catch_interrupts, is_interrupted};

use crate::bad_request;
use crate::output::Output;
use crate::units::{count, parse_duration};

/// Capture what crosses one of this router's interfaces, with all that XDP forwards and drops (needs root)
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo sidestep capture eth1 -w eth1.pcap --count 1000
  ssh root@router sidestep capture eth1 -w - --no-probes | wireshark -k -i -")]
pub(crate) struct Args {
    interface: String,
    #[command(flatten)]
    recording: Recording,
}

#[derive(clap::Args)]
pub(crate) struct Recording {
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

impl Recording {
    /// `capture` returns how many frames it has written, and how many it has missed.
    pub(crate) fn run(
        self,
        out: &mut Output,
        capture: impl FnOnce(CaptureLimits, &mut dyn Write) -> Result<(u64, u64)>,
    ) -> Result<()> {
        let Self { write: path, duration, no_probes: skip_probes, .. } = self;
        let mut file;
        let pcap: &mut dyn Write = if path.as_os_str() != "-" {
            let created = File::create(&path);
            file = BufWriter::new(
                created.with_context(|| format!("cannot write {}", path.display()))?,
            );
            &mut file
        } else if std::io::stdout().is_terminal() {
            return Err(bad_request("a capture is not for a terminal; pipe it, or name a file"));
        } else {
            out
        };
        catch_interrupts()?;
        let (written, missed) =
            capture(CaptureLimits { count: self.count, duration, skip_probes }, pcap)?;
        tracing::info!("Captured {}.", count(written, "frame"));
        if missed > 0 {
            tracing::warn!("{missed} more came too fast to capture");
        }
        Ok(())
    }
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let missing = || bad_request(format!("there is no interface {:?}", self.interface));
        let capture = Capture::open(&self.interface)?.ok_or_else(missing)?;
        self.recording.run(out, |limits, to| capture.write(limits, to, is_interrupted))
    }
}
