//! How a link falls short of a perfect wire. Labs apply it, and plans do not depend on it.

use std::time::Duration;

use crate::ValueError;

/// Each impairment applies in both directions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Impairment {
    pub delay: Duration,
    /// A frame takes from none to this much longer, and overtakes no other.
    pub jitter: Duration,
    /// The share of frames that are lost, from 0 to 1.
    pub loss: f64,
    /// Longer frames are lost. It counts the Ethernet header.
    pub max_frame: Option<u16>,
}

impl Impairment {
    /// The longest delay. It is above that of a geostationary satellite, and below the time that a
    /// new link's first probe is given.
    const MOST_MICROSECONDS: u32 = 400_000;
    const SHORTEST_FRAME: u16 = 128;

    /// Checks a delay or a jitter.
    pub fn time(microseconds: i64) -> Result<Duration, ValueError> {
        let (what, max) = ("a delay in microseconds", Self::MOST_MICROSECONDS);
        let fitting = u64::try_from(microseconds).ok().filter(|&time| time <= max.into());
        let refusal = ValueError::OutOfRange { what, min: 0, max, value: microseconds };
        fitting.map(Duration::from_micros).ok_or(refusal)
    }

    /// Reads a percentage, such as `1%`, as a share.
    pub fn share(text: &str) -> Result<f64, ValueError> {
        let percent = text.trim().strip_suffix('%').and_then(|number| number.trim().parse().ok());
        let percent = percent.filter(|percent: &f64| (0.0..=100.0).contains(percent));
        // The share is rounded to a millionth, so that it is written and read back as the same
        // number.
        let share = percent.map(|percent| (percent * 1e4).round() / 1e6);
        share.ok_or_else(|| ValueError::Percentage(text.to_owned()))
    }

    pub fn frame_length(bytes: i64) -> Result<u16, ValueError> {
        let (what, min, max) = ("a frame length", Self::SHORTEST_FRAME.into(), u16::MAX.into());
        let fitting = u16::try_from(bytes).ok().filter(|&bytes| bytes >= Self::SHORTEST_FRAME);
        fitting.ok_or(ValueError::OutOfRange { what, min, max, value: bytes })
    }

    /// The most that it holds a frame back.
    pub fn longest_delay(&self) -> Duration {
        self.delay + self.jitter
    }
}
