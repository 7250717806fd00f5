//! Whether the router has a firewall that forwarding in XDP would bypass, or NAT.

use sidestep_linux::Chain;

/// Names the first chain or table that sees packets in transit.
pub(crate) fn firewall(chains: &[Chain]) -> Option<String> {
    let of_nftables = chains.iter().find(|chain| chain.sees_transit);
    let of_iptables =
        || Some(format!("the table `{}` of iptables", legacy_tables().lines().next()?));
    of_nftables.map(|chain| format!("the firewall's chain `{}`", chain.name)).or_else(of_iptables)
}

pub(crate) fn has_nat(chains: &[Chain]) -> bool {
    chains.iter().any(|chain| chain.is_nat) || legacy_tables().lines().any(|name| name == "nat")
}

/// One name on each line.
fn legacy_tables() -> String {
    let read =
        |family| std::fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"));
    ["ip", "ip6"].into_iter().flat_map(read).collect()
}
