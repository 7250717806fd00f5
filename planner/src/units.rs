//! Numbers that are checked once, where they are made.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A value that its type cannot hold.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ValueError {
    #[error("{what} must be from {min} to {max}, not {value}")]
    OutOfRange { what: &'static str, min: u32, max: u32, value: i64 },
    #[error("{0:?} is not a rate; write bits a second, as in \"100M\" or \"2.5 Gbit/s\"")]
    Rate(String),
    #[error("{0:?} is not a percentage from \"0%\" to \"100%\"")]
    Percentage(String),
    #[error("{value:?} is not one of {choices}")]
    Choice { value: String, choices: &'static str },
}

macro_rules! bounded {
    ($(#[$doc:meta])* $name:ident($inner:ty), $what:literal, $min:literal..=$max:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "i64")]
        pub struct $name($inner);

        impl $name {
            pub const MIN: Self = Self($min);
            pub const MAX: Self = Self($max);

            pub fn new(value: impl Into<i64>) -> Result<Self, ValueError> {
                match value.into() {
                    value @ $min..=$max => Ok(Self(value as $inner)),
                    value => Err(ValueError::OutOfRange { what: $what, min: $min, max: $max, value }),
                }
            }

            pub const fn get(self) -> $inner {
                self.0
            }
        }

        impl TryFrom<i64> for $name {
            type Error = ValueError;

            fn try_from(value: i64) -> Result<Self, ValueError> {
                Self::new(value)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

bounded! {
    /// An MPLS label. RFC 3032 reserves 0 to 15.
    Label(u32), "a label", 16..=1_048_575
}

impl Label {
    /// RFC 3032's explicit nulls, which only a rule for the standard wire may send.
    pub(crate) const IPV4_NULL: Self = Self(0);
    pub(crate) const IPV6_NULL: Self = Self(2);

    pub(crate) const fn is_null(self) -> bool {
        self.0 < Self::MIN.0
    }

    #[doc(hidden)]
    pub fn or_null(value: i64) -> Result<Self, ValueError> {
        let nulls = [Self::IPV4_NULL, Self::IPV6_NULL];
        nulls.into_iter().find(|null| i64::from(null.0) == value).map_or(Self::new(value), Ok)
    }
}

bounded! {
    /// The cost of one direction of a link, in the range of an IS-IS wide metric.
    Metric(u32), "a metric", 1..=16_777_215
}

bounded! {
    /// The most labels that a frame may carry.
    Depth(u8), "a stack depth", 3..=16
}

/// Bits a second: finite, and not negative.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize)]
pub struct Rate(f64);

impl Rate {
    pub fn new(bits_per_second: f64) -> Result<Self, ValueError> {
        if bits_per_second.is_finite() && bits_per_second >= 0.0 {
            Ok(Self(bits_per_second))
        } else {
            Err(ValueError::Rate(bits_per_second.to_string()))
        }
    }

    pub const fn get(self) -> f64 {
        self.0
    }
}

const RATE_PREFIXES: [(char, f64); 4] = [('T', 1e12), ('G', 1e9), ('M', 1e6), ('K', 1e3)];

impl FromStr for Rate {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let refused = || ValueError::Rate(text.to_owned());
        let number = text.trim().trim_end_matches(|c: char| !c.is_ascii_digit() && c != '.');
        let unit = text.trim()[number.len()..].trim();
        let (scale, unit) = RATE_PREFIXES
            .iter()
            .find_map(|&(prefix, scale)| {
                Some((scale, unit.strip_prefix([prefix, prefix.to_ascii_lowercase()])?))
            })
            .unwrap_or((1.0, unit));
        let bits = match unit {
            "B/s" | "Bps" => 8.0,
            "" | "b" | "b/s" | "bps" => 1.0,
            _ if ["bit", "bits", "bit/s", "bits/s"].contains(&&*unit.to_lowercase()) => 1.0,
            _ => return Err(refused()),
        };
        let number: f64 = number.parse().map_err(|_| refused())?;
        Self::new(number * scale * bits).map_err(|_| refused())
    }
}

impl fmt::Display for Rate {
    /// Writes the largest prefix that reads back as the same number.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = |scale: f64| self.0 >= scale && self.0 / scale * scale == self.0;
        match RATE_PREFIXES.iter().find(|(_, scale)| exact(*scale)) {
            Some((prefix, scale)) => write!(f, "{}{prefix}", self.0 / scale),
            None => self.0.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_take_units() {
        for (text, bits) in
            [("1G", 1e9), ("2.5 Gbit/s", 2.5e9), ("100Mbps", 1e8), ("64k", 64e3), ("1 MB/s", 8e6)]
        {
            assert_eq!(text.parse(), Rate::new(bits), "{text}");
            assert_eq!(Rate(bits).to_string().parse(), Rate::new(bits));
        }
        for text in ["", "fast", "-1M", "1 GiB", "1e999", "NaN", "1,5G"] {
            assert_eq!(text.parse::<Rate>(), Err(ValueError::Rate(text.into())));
        }
    }

    #[test]
    fn labels_exclude_the_reserved_range() {
        assert!(Label::new(15).is_err() && Label::new(1_048_576).is_err());
        assert_eq!(Label::new(16), Ok(Label::MIN));
    }
}
