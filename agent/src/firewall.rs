//! Whether the router has a firewall that forwarding in XDP would bypass.

use sidestep_linux::Chain;

/// Names the first chain or table that sees packets in transit.
pub(crate) fn firewall(chains: &[Chain]) -> Option<String> {
    let of_nftables = chains.iter().find(|chain| chain.sees_transit);
    of_nftables.map(|chain| format!("the firewall's chain `{}`", chain.name)).or_else(|| {
        let read = |family| {
            std::fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"))
        };
        let names: String = ["ip", "ip6"].into_iter().flat_map(read).collect();
        Some(format!("the table `{}` of iptables", names.lines().next()?))
    })
}
