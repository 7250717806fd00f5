//! The router's other routes, which beat IS-IS's or are resolved over them.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::{Netlink, TableRoute};
use sidestep_planner::ir::{PrefixRule, RouterRules, Stack};

use super::Vty;
use crate::interfaces::is_routable;

#[derive(Clone, Default, PartialEq)]
pub(super) struct OtherRoutes {
    /// What the kernel routes by something other than IS-IS.
    prefixes: BTreeSet<IpNet>,
    /// The next hops of those that zebra resolves over another route.
    recursive: BTreeMap<IpNet, Vec<IpAddr>>,
    are_all_connected: bool,
}

impl OtherRoutes {
    pub(super) fn of_kernel(netlink: &Netlink) -> Result<Self> {
        let is_unicast =
            |route: &TableRoute| route.to.prefix_len() == 0 || is_routable(route.to.addr());
        let mut routes = netlink.routes(TableRoute::MAIN, is_unicast)?;
        routes.sort_by_key(|route| (route.to, route.metric));
        routes.dedup_by_key(|route| route.to);
        routes.retain(|route| !route.is_from_isis);
        Ok(Self {
            prefixes: routes.iter().map(|route| route.to).collect(),
            recursive: BTreeMap::new(),
            are_all_connected: routes.iter().all(|route| route.is_connected),
        })
    }

    pub(super) fn ask_zebra(&mut self, folder: &Path) -> Result<()> {
        if self.are_all_connected {
            return Ok(());
        }
        let mut zebra = Vty::connect(folder, "zebra")?;
        for table in ["ip route bgp", "ipv6 route bgp", "ip route static", "ipv6 route static"] {
            self.recursive.extend(read_recursive(&zebra.ask(&format!("show {table}"))?));
        }
        Ok(())
    }

    /// zebra withdraws a recursive route when its link fails, until IS-IS has another path.
    pub(super) fn keep_recursive_of(&mut self, earlier: &Self) {
        for (&prefix, next_hops) in &earlier.recursive {
            self.prefixes.insert(prefix);
            self.recursive.entry(prefix).or_insert_with(|| next_hops.clone());
        }
    }

    /// A change of BGP's next hop need not change the kernel's route.
    pub(super) fn may_change_unseen(&self) -> bool {
        !self.recursive.is_empty()
    }

    /// A prefix with nothing to push is left to the kernel.
    pub(super) fn add_to(&self, rules: &mut RouterRules) {
        let added = self.prefixes.iter().filter_map(|&prefix| {
            let is_covered = || rules.prefix_rule(prefix).is_some().then(Stack::new);
            Some((
                prefix,
                PrefixRule::new(prefix, self.resolve(rules, prefix).or_else(is_covered)?),
            ))
        });
        let mut all: BTreeMap<_, _> =
            rules.prefixes.iter().map(|rule| (rule.prefix, rule.clone())).collect();
        all.extend(added);
        // A recursive route may itself cover a route that is the kernel's.
        let is_inside = |prefix: &&IpNet| {
            !all.contains_key(prefix) && supernets(**prefix).any(|around| all.contains_key(&around))
        };
        let inside: Vec<_> = self.prefixes.iter().filter(is_inside).copied().collect();
        all.extend(
            inside.into_iter().map(|prefix| (prefix, PrefixRule::new(prefix, Stack::new()))),
        );
        rules.prefixes = all.into_values().collect();
    }

    /// The label of the IS-IS route to a prefix's next hop. Of several, its prefix picks one.
    fn resolve(&self, rules: &RouterRules, prefix: IpNet) -> Option<Stack> {
        let next_hops = self.recursive.get(&prefix)?;
        let mut hasher = DefaultHasher::new();
        prefix.hash(&mut hasher);
        let next_hop = next_hops[hasher.finish() as usize % next_hops.len()];
        let rule = rules.prefix_rule(next_hop.into())?;
        let mut as_specific =
            supernets(next_hop.into()).take_while(|it| it.prefix_len() >= rule.prefix.prefix_len());
        let is_by_isis = !as_specific.any(|it| it != prefix && self.prefixes.contains(&it));
        (is_by_isis && next_hop.is_ipv4() == prefix.addr().is_ipv4()).then(|| rule.push.clone())
    }
}

fn supernets(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(prefix), IpNet::supernet)
}

/// The selected routes of `show ip route`. One with a label of its own is left to the kernel.
fn read_recursive(text: &str) -> BTreeMap<IpNet, Vec<IpAddr>> {
    let (mut routes, mut selected) = (BTreeMap::<_, Vec<_>>::new(), None);
    for line in text.lines() {
        if !line.starts_with(' ') {
            let prefix =
                line.get(3..).and_then(|rest| rest.split_whitespace().next()?.parse().ok());
            selected = prefix.filter(|_| line.as_bytes()[1] == b'>');
        }
        let next_hop =
            line.split_once("via ").and_then(|(_, rest)| rest.split_once(" (recursive)"));
        let next_hop = next_hop.filter(|(_, rest)| !rest.contains("label"));
        if let Some((prefix, next_hop)) = selected.zip(next_hop.and_then(|(it, _)| it.parse().ok()))
        {
            routes.entry(prefix).or_default().push(next_hop);
        }
    }
    routes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_selected_recursive_routes_without_labels_are_read() {
        let text = "\
B>  203.0.113.0/24 [200/0] via 192.0.2.3 (recursive), weight 1, 00:00:10
  *                          via 10.0.0.2, eth1, label 16003, weight 1, 00:00:10
                           via 192.0.2.4 (recursive), weight 1, 00:00:10
B   198.51.100.0/24 [200/0] via 192.0.2.3 (recursive), weight 1, 00:00:10
B>  198.18.0.0/15 [200/0] via 192.0.2.3 (recursive), label 80, weight 1, 00:00:10
B>* 198.19.0.0/16 [20/0] via 10.0.0.9, eth3, weight 1, 00:00:10
é
";
        let next_hops = ["192.0.2.3", "192.0.2.4"].map(|it| it.parse().unwrap()).into();
        assert_eq!(
            read_recursive(text),
            BTreeMap::from([("203.0.113.0/24".parse().unwrap(), next_hops)])
        );
    }
}
