//! Single values: names, addresses, ports.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::read::error::Parsed;
use crate::read::limits::MAX_SWITCH_PORT;
use crate::read::names::Names;
use crate::read::syntax::Value;
use crate::topology::{Impairment, Node, RouterId};

pub(super) fn router(value: &Value, names: &Names) -> Parsed<RouterId> {
    names.router(value.text()?, value.at)
}

pub(super) fn node(value: &Value, names: &Names) -> Parsed<Node> {
    names.node(value.text()?, value.at)
}

pub(super) fn position(value: &Value) -> Parsed<[f64; 2]> {
    match value.list() {
        Ok([x, y]) => Ok([x.number()?, y.number()?]),
        _ => Err(value.fault("a position is two numbers, [x, y]")),
    }
}

pub(super) fn microseconds(value: &Value) -> Parsed<i64> {
    let text = value.text().unwrap_or_default().trim();
    let units = [("us", 1.0), ("µs", 1.0), ("μs", 1.0), ("ms", 1e3), ("s", 1e6)];
    let time = units.iter().find_map(|(unit, scale)| {
        Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    });
    match time {
        Some(time) if time.is_finite() => Ok(time.round() as i64),
        _ => value.expected("a time with its unit, such as \"1ms\" or \"200us\""),
    }
}

pub(super) fn impairment(link: &Value) -> Parsed<Impairment> {
    let time = |value: &Value| Impairment::time(microseconds(value)?).map_err(|e| value.fault(e));
    let share = |value: &Value| match value.text() {
        Ok(text) => Impairment::share(text).map_err(|error| value.fault(error)),
        Err(_) => value.expected("a percentage such as \"1%\""),
    };
    let length =
        |value: &Value| Impairment::frame_length(value.integer()?).map_err(|e| value.fault(e));
    Ok(Impairment {
        delay: link.optional("delay", time)?.unwrap_or_default(),
        jitter: link.optional("jitter", time)?.unwrap_or_default(),
        loss: link.optional("loss", share)?.unwrap_or_default(),
        max_frame: link.optional("max_frame", length)?,
    })
}

pub(super) fn address(value: &Value) -> Parsed<IpAddr> {
    value.parse("an IP address without a length")
}

/// A bare address stands for itself alone.
pub(super) fn prefix(value: &Value) -> Parsed<IpNet> {
    let alone = address(value).map(IpNet::from);
    let prefix = alone.or_else(|_| value.parse("a prefix such as \"192.0.2.0/24\""))?;
    match prefix.trunc() {
        network if network == prefix => Ok(prefix),
        network => Err(value.fault(format!("{prefix} has host bits set; did you mean {network}?"))),
    }
}

pub(crate) fn host_address(value: &Value) -> Parsed<IpNet> {
    match address(value) {
        Ok(bare) => Ok(IpNet::new_assert(bare, if bare.is_ipv4() { 24 } else { 64 })),
        Err(_) => value.parse("an address such as \"192.0.2.7/24\""),
    }
}

pub(crate) fn mac(value: &Value) -> Parsed<[u8; 6]> {
    let octet = |digits: &str| {
        let plain = digits.len() == 2 && !digits.starts_with('+');
        u8::from_str_radix(digits, 16).ok().filter(|_| plain)
    };
    let octets: Option<Vec<u8>> = value.text()?.split([':', '-']).map(octet).collect();
    match octets.and_then(|octets| <[u8; 6]>::try_from(octets).ok()) {
        Some(mac) if mac[0] & 1 == 0 && mac != [0; 6] => Ok(mac),
        _ => value.expected("a unicast MAC address such as \"02:00:00:00:00:01\""),
    }
}

pub(crate) fn switch_port(value: &Value) -> Parsed<u16> {
    match u16::try_from(value.integer()?) {
        Ok(port @ ..=MAX_SWITCH_PORT) => Ok(port),
        _ => value.expected(&format!("a switch port from 0 to {MAX_SWITCH_PORT}")),
    }
}

/// TOML's integers stop at 2^63, so larger ids are strings.
pub(super) fn device_id(value: &Value) -> Parsed<u64> {
    let id = value.integer().ok().and_then(|id| id.try_into().ok());
    id.map_or_else(|| value.parse("a device id of 0 or more"), Ok)
}

pub(super) fn endpoint(value: &Value) -> Parsed<String> {
    let text = value.text()?;
    let valid = match text.strip_prefix("unix:") {
        Some(path) => !path.is_empty(),
        None => text.rsplit_once(':').is_some_and(|(host, port)| {
            !host.is_empty() && !host.contains([' ', '/']) && matches!(port.parse::<u16>(), Ok(1..))
        }),
    };
    if valid && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        value.expected("\"unix:PATH\" or \"HOST:PORT\"")
    }
}
