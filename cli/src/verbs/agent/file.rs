//! The agent's configuration file: its flags as TOML, and probes for single interfaces and next hops.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{ArgAction, Command};
use sidestep_agent::{ProbeChoice, ProbeEntry, ProbeMethod};
use sidestep_planner::read;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::protecting::{parse_interval, parse_multiplier};
use crate::bad_request;

/// Room for some ten thousand entries.
const MOST_BYTES: u64 = 1 << 20;
/// These flags belong to one invocation, so a file cannot set them.
const ONLY_ON_THE_COMMAND_LINE: [&str; 5] = ["config", "detach", "keep-routes", "format", "help"];
const PROBE_KEYS: &str = "exclude, probe, probe_interval, probe_multiplier, beyond";

#[derive(Debug, Default, PartialEq)]
pub(super) struct File {
    /// The settings as flags, as they would be typed.
    pub flags: Vec<String>,
    pub entries: Vec<ProbeEntry>,
}

/// An offset in the text, and what is wrong there.
#[derive(Debug)]
struct Fault(usize, String);

type Value<'a> = Spanned<DeValue<'a>>;

/// `agent` is the command whose flags the file may set.
pub(super) fn read(path: &Path, agent: &Command) -> Result<File> {
    let name = path.display();
    let found = path.metadata().map_err(|error| bad_request(format!("{name}: {error}")))?;
    if !found.is_file() || found.len() > MOST_BYTES {
        return Err(bad_request(format!("{name}: not a plain file of up to 1 MiB")));
    }
    let text = read::text(path)?;
    parse(&text, agent).map_err(|Fault(at, cause)| {
        let line = 1 + text.bytes().take(at).filter(|&byte| byte == b'\n').count();
        bad_request(format!("{name}: line {line}: {cause}"))
    })
}

fn parse(text: &str, agent: &Command) -> Result<File, Fault> {
    let root = DeTable::parse(text)
        .map_err(|error| Fault(error.span().map_or(0, |it| it.start), error.message().into()))?;
    let mut file = File::default();
    for (key, at, value) in in_order(root.get_ref()) {
        if !["interface", "next_hop"].contains(&&*key) {
            file.flags.extend(flag(&key, at, value, agent)?);
            continue;
        }
        let wrong_form =
            || Fault(at, format!("write each as a section of its own, headed [[{key}]]"));
        for section in value.get_ref().as_array().ok_or_else(wrong_form)?.iter() {
            let table = section.get_ref().as_table().ok_or_else(wrong_form)?;
            let at = section.span().start;
            let new = entry(table, at, key == "interface")?;
            let is_same =
                |old: &ProbeEntry| old.interface == new.interface && old.address == new.address;
            if file.entries.iter().any(is_same) {
                return Err(Fault(at, "an earlier section is for the same thing".into()));
            }
            file.entries.push(new);
        }
    }
    Ok(file)
}

/// Each key with its offset. A dash in it is taken for an underscore.
fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<(String, usize, &'a Value<'a>)> {
    let entries =
        table.iter().map(|(key, value)| (key.get_ref().replace('-', "_"), key.span().start, value));
    let mut entries: Vec<_> = entries.collect();
    entries.sort_by_key(|&(_, at, _)| at);
    entries
}

/// A string or a number, as it would be typed.
fn word(value: &Value) -> Result<String, Fault> {
    match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(digits) => i64::from_str_radix(digits.as_str(), digits.radix())
            .map(|number| number.to_string())
            .map_err(|_| Fault(value.span().start, "this number is too large".into())),
        _ => Err(Fault(value.span().start, "write a string in quotes, or a whole number".into())),
    }
}

fn flag(key: &str, at: usize, value: &Value, agent: &Command) -> Result<Vec<String>, Fault> {
    let long = key.replace('_', "-");
    let known = agent.get_arguments().find(|it| it.get_long() == Some(&long));
    let known = known.filter(|_| !ONLY_ON_THE_COMMAND_LINE.contains(&&*long));
    let argument = known.ok_or_else(|| {
        Fault(at, format!("there is no setting {key:?}; `sidestep agent --help` lists them"))
    })?;
    let is_switch = !argument.get_action().takes_values();
    let has_default = argument.get_num_args().is_some_and(|it| it.min_values() == 0);
    let with_value = |value| Ok(format!("--{long}={}", word(value)?));
    let typed = match value.get_ref() {
        &DeValue::Boolean(is_on) if is_switch || has_default => {
            Vec::from_iter(is_on.then(|| format!("--{long}")))
        }
        _ if is_switch => return Err(Fault(at, format!("{key} is true or false"))),
        DeValue::Array(items) if matches!(argument.get_action(), ArgAction::Append) => {
            items.iter().map(with_value).collect::<Result<_, _>>()?
        }
        _ => vec![with_value(value)?],
    };
    let words = ["agent"].into_iter().chain(typed.iter().map(String::as_str));
    match agent.clone().try_get_matches_from(words) {
        Err(error) if error.kind() != ErrorKind::MissingRequiredArgument => {
            let cause = std::error::Error::source(&error)
                .map_or(error.kind().to_string(), |it| it.to_string());
            Err(Fault(at, format!("{key}: {cause}")))
        }
        _ => Ok(typed),
    }
}

fn entry(table: &DeTable, at: usize, is_interface: bool) -> Result<ProbeEntry, Fault> {
    let mut entry = ProbeEntry::default();
    for (key, at, value) in in_order(table) {
        let fault = |cause: String| Fault(at, format!("{key}: {cause}"));
        match (&*key, is_interface) {
            ("name", true) | ("interface", false) => entry.interface = Some(word(value)?),
            ("address", false) => entry.address = Some(address(&word(value)?).map_err(fault)?),
            ("beyond", _) => entry.beyond = Some(address(&word(value)?).map_err(fault)?),
            ("exclude", _) => {
                let is_on = value.get_ref().as_bool();
                entry.is_excluded = Some(is_on.ok_or_else(|| fault("write true or false".into()))?);
            }
            ("probe", _) => entry.choice = Some(choice(&word(value)?).map_err(fault)?),
            ("probe_interval", _) => {
                entry.interval = Some(parse_interval(&word(value)?).map_err(fault)?)
            }
            ("probe_multiplier", _) => {
                entry.multiplier = Some(parse_multiplier(&word(value)?).map_err(fault)?)
            }
            (_, true) => return Err(fault(format!("an interface has only name, {PROBE_KEYS}"))),
            (_, false) => {
                return Err(fault(format!("a next hop has only address, interface, {PROBE_KEYS}")));
            }
        }
    }
    let can_ping = matches!(
        entry.choice,
        None | Some(ProbeChoice::Auto | ProbeChoice::Only(ProbeMethod::Ping))
    );
    let cause = if is_interface && entry.interface.is_none() {
        "this interface has no name"
    } else if !is_interface && entry.address.is_none() {
        "this next hop has no address"
    } else if entry.beyond.is_some() && !can_ping {
        "an address beyond can only be pinged"
    } else {
        return Ok(entry);
    };
    Err(Fault(at, cause.into()))
}

fn address(text: &str) -> Result<IpAddr, String> {
    let address =
        text.parse::<IpAddr>().ok().filter(|it| !it.is_multicast() && !it.is_unspecified());
    address.ok_or_else(|| format!("{text:?} is not the IPv4 or IPv6 address of one machine"))
}

fn choice(text: &str) -> Result<ProbeChoice, String> {
    Ok(match text {
        "auto" => ProbeChoice::Auto,
        "echo" => ProbeChoice::Only(ProbeMethod::Echo),
        "ping" => ProbeChoice::Only(ProbeMethod::Ping),
        "arp" => ProbeChoice::Only(ProbeMethod::Address),
        "none" => ProbeChoice::Nothing,
        _ => return Err("write auto, echo, ping, arp or none".into()),
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const WHOLE: &str = r#"kernel = true
accelerate = false
probe-multiplier = 4
listen = ["unix:/a", "unix:/b"]

[[interface]]
name = "wg0"
exclude = true

[[next_hop]]
address = "192.0.2.1"
beyond = "198.51.100.1"
probe_interval = "50ms"
"#;

    fn parsed(text: &str) -> Result<File, Fault> {
        parse(text, &super::super::args::command())
    }

    #[test]
    fn keys_become_flags_and_sections_become_entries() {
        let File { flags, entries } = parsed(WHOLE).unwrap();
        assert_eq!(
            flags,
            ["--kernel", "--probe-multiplier=4", "--listen=unix:/a", "--listen=unix:/b"]
        );
        let tunnel = ProbeEntry {
            interface: Some("wg0".into()),
            is_excluded: Some(true),
            ..Default::default()
        };
        let gateway = ProbeEntry {
            address: "192.0.2.1".parse().ok(),
            beyond: "198.51.100.1".parse().ok(),
            interval: Some(Duration::from_millis(50)),
            ..Default::default()
        };
        assert_eq!(entries, [tunnel, gateway]);
        assert_eq!(parsed("frr = true").unwrap().flags, ["--frr"]);
    }

    #[test]
    fn a_fault_is_found_on_its_line() {
        for (right, wrong, line, cause) in [
            ("kernel", "kernal", 1, "no setting"),
            ("kernel", "detach", 1, "no setting"),
            ("false", "\"no\"", 2, "true or false"),
            ("= 4", "= 1", 3, "2 to 255"),
            ("[[interface]]", "[interface]", 6, "[[interface]]"),
            ("name = \"wg0\"", "", 6, "no name"),
            ("exclude", "ignore", 8, "has only name"),
            ("192.0.2.1", "192.0.2.0/24", 11, "not the IPv4 or IPv6 address"),
            ("50ms", "50", 13, "write a time"),
            ("50ms", "5us", 13, "200"),
            ("\"50ms\"", "\"50ms", 13, "string"),
        ] {
            let text = WHOLE.replacen(right, wrong, 1);
            let Fault(at, said) = parsed(&text).unwrap_err();
            assert!(said.contains(cause), "{wrong}: {said}");
            assert_eq!(text[..at].matches('\n').count() + 1, line, "{wrong}: {said}");
        }
    }

    #[test]
    fn no_change_of_a_few_characters_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut text: Vec<_> = WHOLE.chars().collect();
            for _ in 0..3 {
                let (to, from) = (random.usize(..text.len()), random.usize(..text.len()));
                text[to] = text[from];
            }
            let text = String::from_iter(text);
            assert!(parsed(&text).err().is_none_or(|Fault(at, _)| at <= text.len()));
        }
    }
}
