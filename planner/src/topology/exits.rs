//! Prefixes that several routers have.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::{RouterId, Topology};
use crate::ir::Exit;

/// A topology's prefixes, by who has them.
pub(crate) struct Exits {
    /// By router: those that it alone has.
    pub own: Vec<Vec<IpNet>>,
    /// The others, by their exits. The least metric of each set is 0, so that more sets are alike.
    pub shared: BTreeMap<Vec<Exit>, Vec<IpNet>>,
}

impl Topology {
    pub(crate) fn exits(&self) -> Exits {
        let mut owned: Vec<(IpNet, RouterId)> = Vec::new();
        for (router, prefixes) in self.attached_prefixes().into_iter().enumerate() {
            owned.extend(prefixes.into_iter().map(|prefix| (prefix, router)));
        }
        owned.sort_unstable();
        let mut exits =
            Exits { own: vec![Vec::new(); self.routers.len()], shared: BTreeMap::new() };
        for owners in owned.chunk_by(|a, b| a.0 == b.0) {
            if let [(prefix, router)] = *owners {
                exits.own[router].push(prefix);
                continue;
            }
            let mut set: Vec<_> = owners.iter().map(|&(net, at)| self.exit(net, at)).collect();
            let least = set.iter().map(|exit| exit.metric).min().unwrap_or(0);
            set.iter_mut().for_each(|exit| exit.metric -= least);
            exits.shared.entry(set).or_default().push(owners[0].0);
        }
        exits
    }

    /// Whether a router is on a LAN, or shares a prefix.
    #[doc(hidden)]
    pub fn has_lans_or_exits(&self, router: RouterId) -> bool {
        self.links.iter().any(|link| link.lan.is_some() && link.routers().contains(&router))
            || self.exits().shared.keys().flatten().any(|exit| exit.router == router)
    }

    fn exit(&self, prefix: IpNet, router: RouterId) -> Exit {
        let metric = self.routers[router].prefix_metrics.get(&prefix);
        Exit { router, metric: metric.map_or(0, |metric| metric.get()) }
    }

    /// The routers with the longest prefix that covers `prefix`.
    pub(crate) fn exits_to(&self, prefix: IpNet) -> Vec<Exit> {
        let attached = self.attached_prefixes();
        let covering = attached.iter().flatten().filter(|net| net.contains(&prefix));
        let Some(&longest) = covering.max_by_key(|net| net.prefix_len()) else { return Vec::new() };
        let owners = (0..attached.len()).filter(|&router| attached[router].contains(&longest));
        owners.map(|router| self.exit(longest, router)).collect()
    }
}
