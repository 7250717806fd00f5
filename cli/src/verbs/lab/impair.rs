use std::time::Duration;

use anyhow::Result;
use sidestep_lab::Lab;
use sidestep_planner::topology::Impairment;

use crate::select::Parts;
use crate::units::parse_delay;

/// Give running links delay, jitter or loss, in both directions
///
/// What is not named is taken away, so with no flag the links are clean again.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  sudo sidestep lab impair demo --link R1 R2 --delay 5ms --loss 1%"
)]
pub(super) struct Args {
    lab: String,
    #[command(flatten)]
    parts: Parts,
    /// How long a frame takes
    #[arg(long, value_name = "TIME", value_parser = parse_delay)]
    delay: Option<Duration>,
    /// Up to this much more, with frames staying in order
    #[arg(long, value_name = "TIME", value_parser = parse_delay)]
    jitter: Option<Duration>,
    /// The share of frames to lose at random, such as 1%
    #[arg(long, value_name = "PERCENT", value_parser = Impairment::share)]
    loss: Option<f64>,
    /// Lose frames that are longer than this, with their Ethernet header
    #[arg(long, value_name = "BYTES", value_parser = parse_frame_length)]
    max_frame: Option<u16>,
}

fn parse_frame_length(text: &str) -> Result<u16> {
    Ok(Impairment::frame_length(text.parse()?)?)
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let lab = Lab::open(&self.lab)?;
        self.parts.require_some()?;
        let named = self.parts.failures(lab.topology(), None)?;
        let is_named = |&id: &usize| {
            let ends = lab.topology().links[id].routers();
            named.links.contains(&id) || ends.iter().any(|end| named.routers.contains(end))
        };
        let links: Vec<_> = (0..lab.topology().links.len()).filter(is_named).collect();
        let mut impairment = Impairment::default();
        impairment.delay = self.delay.unwrap_or_default();
        impairment.jitter = self.jitter.unwrap_or_default();
        impairment.loss = self.loss.unwrap_or_default();
        impairment.max_frame = self.max_frame;
        lab.impair(&links, impairment)
    }
}
