//! Times and shares, as people write and read them.

use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(24 * 3600);

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let scale = match &text[number.len()..] {
        "us" | "µs" => Some(1e-6),
        "ms" => Some(1e-3),
        "s" => Some(1.0),
        "m" | "min" => Some(60.0),
        _ => None,
    };
    let seconds =
        number.trim().parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
    let duration = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| *duration <= LONGEST)
        .ok_or_else(|| "write a time of up to a day, such as 200us, 5ms or 2s".into())
}

pub(crate) fn microseconds(us: f64) -> String {
    match us {
        ..1000.0 => format!("{us:.0} us"),
        ..1e6 => format!("{:.2} ms", us / 1e3),
        _ => format!("{:.2} s", us / 1e6),
    }
}

/// A time that may be days long.
pub(crate) fn span(us: u64) -> String {
    match us / 1_000_000 {
        0..120 => microseconds(us as f64),
        seconds @ 120..7200 => format!("{:.1} min", seconds as f64 / 60.0),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

/// In UTC, to the millisecond.
pub(crate) fn date_and_time(unix_us: u64) -> String {
    const DAYS_OF_400_YEARS: u64 = 146_097;
    let (seconds, milliseconds) = (unix_us / 1_000_000, unix_us / 1000 % 1000);
    let days = seconds / 86_400;
    let (mut year, mut day) = (1970 + days / DAYS_OF_400_YEARS * 400, days % DAYS_OF_400_YEARS);
    let leap_day =
        |year: u64| u64::from(year.is_multiple_of(if year.is_multiple_of(100) { 400 } else { 4 }));
    while day >= 365 + leap_day(year) {
        day -= 365 + leap_day(year);
        year += 1;
    }
    let lengths = [31, 28 + leap_day(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let mut month = 0;
    while day >= lengths[month] {
        day -= lengths[month];
        month += 1;
    }
    let time = format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{year}-{:02}-{:02} {time}.{milliseconds:03}", month + 1, day + 1)
}

/// In UTC, to the microsecond.
pub(crate) fn time_of_day(unix_us: u64) -> String {
    let (seconds, micros) = (unix_us / 1_000_000, unix_us % 1_000_000);
    format!("{:02}:{:02}:{:02}.{micros:06}Z", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

/// Never rounds a part up to all, or down to none.
pub(crate) fn percent(part: u64, whole: u64) -> String {
    match part {
        0 => "0%".into(),
        _ if part == whole => "100%".into(),
        _ => format!("{:.1}%", (100.0 * part as f64 / whole as f64).clamp(0.1, 99.9)),
    }
}

/// `1 link`, `2 links`.
pub(crate) fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(crate) fn rate(bits_per_second: f64) -> String {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, prefix) =
        units.into_iter().find(|(scale, _)| bits_per_second >= *scale).unwrap_or((1.0, ""));
    format!("{:.1} {prefix}bit/s", bits_per_second / scale)
}

/// A link's delay or jitter.
pub(crate) fn parse_delay(text: &str) -> Result<Duration, String> {
    let is_none = text.trim_end_matches(char::is_alphabetic).parse() == Ok(0.0);
    let time = if is_none { Duration::ZERO } else { parse_duration(text)? };
    let microseconds = (time.as_secs_f64() * 1e6).round() as i64;
    sidestep_planner::topology::Impairment::time(microseconds).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_know_of_leap_years() {
        assert_eq!(date_and_time(0), "1970-01-01 00:00:00.000");
        assert_eq!(date_and_time(951_868_799_999_999), "2000-02-29 23:59:59.999");
        assert_eq!(date_and_time(4_107_542_400_000_000), "2100-03-01 00:00:00.000");
        assert_eq!(date_and_time(1_798_761_599_000_000), "2026-12-31 23:59:59.000");
    }
}
