//! The `[network]` and `[balance]` tables.

use super::fields::microseconds;
use crate::read::error::Parsed;
use crate::read::syntax::Value;
use crate::topology::{Balance, BalanceMethod, Probes, Protection, Settings};

pub(super) fn read(file: &Value) -> Parsed<Settings> {
    let settings = file.optional("network", network)?.unwrap_or_default();
    Ok(Settings { balance: file.optional("balance", balance)?, ..settings })
}

fn network(table: &Value) -> Parsed<Settings> {
    table.only(&[
        "protect",
        "max_depth",
        "igp",
        "failure_messages",
        "cut_u_turns",
        "probe_interval",
        "probe_multiplier",
    ])?;
    let default = Settings::default();
    let flag = |key| table.optional(key, Value::boolean);
    Ok(Settings {
        protect: table.optional("protect", protection)?.unwrap_or(default.protect),
        max_depth: table.optional("max_depth", Value::bounded)?.unwrap_or(default.max_depth),
        igp: flag("igp")?,
        failure_messages: flag("failure_messages")?.unwrap_or(default.failure_messages),
        cut_u_turns: flag("cut_u_turns")?.unwrap_or(default.cut_u_turns),
        probes: probes(table)?,
        balance: None,
    })
}

fn protection(value: &Value) -> Parsed<Protection> {
    let name = value.choice("protection", &["none", "link", "node", "srlg", "igp"])?;
    name.parse().map_err(|error| value.fault(error))
}

fn probes(table: &Value) -> Parsed<Option<Probes>> {
    let default = Probes::default();
    let with_interval = table.optional("probe_interval", |value| {
        Probes::new(microseconds(value)?, default.multiplier.into()).map_err(|e| value.fault(e))
    })?;
    let interval = with_interval.unwrap_or(default).interval_us.into();
    let with_both = table.optional("probe_multiplier", |value| {
        Probes::new(interval, value.integer()?).map_err(|error| value.fault(error))
    })?;
    Ok(with_both.or(with_interval))
}

fn balance(table: &Value) -> Parsed<Balance> {
    table.only(&["method", "k", "gamma", "tau", "alpha", "w"])?;
    let default = Balance::default();
    let number = |key: &str, default: f64, range: &str, fits: fn(f64) -> bool| {
        let Some(value) = table.get(key) else { return Ok(default) };
        match value.number()? {
            number if fits(number) => Ok(number),
            number => Err(value.fault(format!("{key} must be {range}, not {number}"))),
        }
    };
    let method = table.optional("method", |value| value.choice("method", &["network", "paper"]))?;
    let is_count = |k: f64| (1.0..=8.0).contains(&k) && k.fract() == 0.0;
    let balance = Balance {
        method: if method == Some("paper") { BalanceMethod::Paper } else { BalanceMethod::Network },
        k: number("k", default.k.into(), "a whole number from 1 to 8", is_count)? as u8,
        gamma: number("gamma", default.gamma, "above 0", |gamma| gamma > 0.0)?,
        tau: number("tau", default.tau, "above 0", |tau| tau > 0.0)?,
        alpha: number("alpha", default.alpha, "0 or more", |alpha| alpha >= 0.0)?,
        w: number("w", default.w, "at least 0 and below 1", |w| (0.0..1.0).contains(&w))?,
    };
    if balance.gamma < balance.tau {
        let cause = format!("gamma ({}) must be at least tau ({})", balance.gamma, balance.tau);
        return Err(table.get("gamma").or(table.get("tau")).unwrap_or(table).fault(cause));
    }
    Ok(balance)
}
