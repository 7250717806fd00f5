//! What the kernel would do with hosts' packets, which a port in driver mode must do too.

use std::collections::BTreeMap;

use sidestep_dataplane_ebpf::router::wiring;
use sidestep_linux::Netlink;

use super::Snapshot;
use super::wiring_bits::bits_where;
use crate::firewall::firewall;
use crate::sysctls::{RpFilter, forwards_ipv6, is_on};

#[derive(Default, PartialEq)]
pub(super) struct HostPolicy {
    pub firewall: Option<String>,
    /// By the name of each port toward hosts: bits from [`wiring`].
    bits: BTreeMap<String, u32>,
}

fn read_bits(name: &str) -> u32 {
    let of_all = |setting| is_on(&format!("ipv4/conf/all/{setting}"));
    let of_port = |setting| is_on(&format!("ipv4/conf/{name}/{setting}"));
    let is_lenient =
        ["accept_local", "route_localnet"].into_iter().any(|it| of_all(it) || of_port(it))
            || of_all("accept_source_route") && of_port("accept_source_route");
    let source_filter = RpFilter::of(name);
    bits_where([
        (wiring::REFUSES_IPV4, !of_port("forwarding")),
        (wiring::REFUSES_IPV6, !forwards_ipv6(name)),
        (wiring::LENIENT, is_lenient),
        (wiring::FILTERS_SOURCES, source_filter != RpFilter::Off),
        (wiring::FILTERS_STRICTLY, source_filter == RpFilter::Strict),
    ])
}

impl HostPolicy {
    pub(super) fn read<'a>(ports: impl Iterator<Item = &'a str>) -> Self {
        let bits: BTreeMap<_, _> = ports.map(|name| (name.to_owned(), read_bits(name))).collect();
        let firewall = match bits.is_empty() {
            true => None,
            false => Netlink::firewall_chains()
                .map_or_else(|_| Some("a firewall that cannot be read".into()), |it| firewall(&it)),
        };
        Self { firewall, bits }
    }

    /// Most of these settings change with no notice.
    pub(super) fn has_changed(&self) -> bool {
        Self::read(self.bits.keys().map(String::as_str)) != *self
    }

    pub(super) fn bits(&self, kernel: &Snapshot, ifindex: u32) -> u32 {
        let name = kernel.numbered(ifindex).map(|interface| &interface.name);
        let bits = name.and_then(|name| self.bits.get(name)).copied().unwrap_or(0);
        // On an interface with no IPv4 address, the kernel's loose filter is strict.
        let is_unnumbered = !kernel.addresses_on(ifindex).iter().any(|it| it.addr().is_ipv4());
        if is_unnumbered { bits | wiring::FILTERS_STRICTLY } else { bits }
    }
}
