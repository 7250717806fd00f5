//! Choices that hold for a whole network.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Depth, ValueError};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    pub protect: Protection,
    pub max_depth: Depth,
    /// Whether to fall back on the kernel's routes. Unset means yes, except in a lab without BIRD.
    pub igp: Option<bool>,
    pub failure_messages: bool,
    pub cut_u_turns: bool,
    /// Unset means [`Probes::default`], which a large lab slows down.
    pub probes: Option<Probes>,
    /// Unset means one shortest repair for each failure.
    pub balance: Option<Balance>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            protect: Protection::Link,
            max_depth: Depth::MAX,
            igp: None,
            failure_messages: true,
            cut_u_turns: true,
            probes: None,
            balance: None,
        }
    }
}

/// What the precomputed repairs step around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Protection {
    /// No backup of any kind.
    None,
    Link,
    Node,
    Srlg,
    /// No repairs: the IGP is the only backup.
    Igp,
}

impl Protection {
    const NAMES: [(Self, &str); 5] = [
        (Self::None, "none"),
        (Self::Link, "link"),
        (Self::Node, "node"),
        (Self::Srlg, "srlg"),
        (Self::Igp, "igp"),
    ];

    pub fn has_repairs(self) -> bool {
        !matches!(self, Self::None | Self::Igp)
    }
}

impl FromStr for Protection {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let known = Self::NAMES.iter().find(|(_, name)| *name == text);
        known.map(|&(protection, _)| protection).ok_or_else(|| ValueError::Choice {
            value: text.to_owned(),
            choices: "none, link, node, srlg and igp",
        })
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

/// How often each link is probed, and how many probes in a row may go unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Probes {
    pub interval_us: u32,
    pub multiplier: u8,
}

impl Probes {
    pub fn new(interval_us: i64, multiplier: i64) -> Result<Self, ValueError> {
        let within = |what, min: u32, max: u32, value: i64| {
            let fits = (i64::from(min)..=i64::from(max)).contains(&value);
            fits.then_some(value).ok_or(ValueError::OutOfRange { what, min, max, value })
        };
        Ok(Self {
            interval_us: within("a probe interval in microseconds", 200, 10_000_000, interval_us)?
                as u32,
            multiplier: within("a probe multiplier", 2, 255, multiplier)? as u8,
        })
    }
}

impl Default for Probes {
    fn default() -> Self {
        Self { interval_us: 1000, multiplier: 3 }
    }
}

/// How repaired traffic is spread over several backups.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Balance {
    pub method: BalanceMethod,
    /// The most backups for one link and destination, from 1 to 8.
    pub k: u8,
    /// Backups are chosen to have this many times the displaced traffic to spare; at least `tau`.
    pub gamma: f64,
    /// Backups are planned again when they have less than this many times the displaced traffic to
    /// spare. It is above 0.
    pub tau: f64,
    /// How much a backup's length counts against it; not negative.
    pub alpha: f64,
    /// The weight of the past in the smoothed load; from 0, and below 1.
    pub w: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BalanceMethod {
    /// Lowers the peak load of the whole network.
    Network,
    /// Link-disjoint backups, chosen for each hop alone, as published.
    Paper,
}

impl Default for Balance {
    fn default() -> Self {
        Self { method: BalanceMethod::Network, k: 8, gamma: 1.2, tau: 1.0, alpha: 1.0, w: 0.6 }
    }
}
