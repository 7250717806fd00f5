//! Sums up which routes have a backup.

use std::collections::BTreeMap;

use ipnet::IpNet;
use sidestep_api::operator::{Coverage, Reason, Share};
use sidestep_routing::Unprotected;

/// Routes that are alike in all that coverage tells.
pub(crate) struct Class {
    pub source: String,
    pub is_ipv4: bool,
    /// The interfaces of their primary next hops, each listed once.
    pub interfaces: Vec<String>,
    pub gap: Option<Unprotected>,
    pub routes: u64,
}

/// Counts the routes. [`Samples`] adds the lists of prefixes.
pub(crate) fn sum(router: String, classes: Vec<Class>) -> Coverage {
    let mut shares = <[BTreeMap<String, Share>; 3]>::default();
    let mut gaps = BTreeMap::new();
    for Class { source, is_ipv4, interfaces, gap, routes } in classes {
        let family = if is_ipv4 { "IPv4" } else { "IPv6" };
        for (shares, names) in
            shares.iter_mut().zip([vec![source], vec![family.into()], interfaces])
        {
            for name in names {
                let share =
                    shares.entry(name.clone()).or_insert(Share { name, ..Share::default() });
                share.routes += routes;
                share.protected += if gap.is_none() { routes } else { 0 };
            }
        }
        if let Some(gap) = gap {
            *gaps.entry(gap).or_default() += routes;
        }
    }
    let describe = |(gap, routes): (Unprotected, u64)| Reason {
        reason: gap.code().into(),
        explanation: gap.to_string(),
        mend: gap.mend().into(),
        routes,
        prefixes: Vec::new(),
    };
    let mut reasons: Vec<_> = gaps.into_iter().map(describe).collect();
    reasons.sort_by_key(|reason| std::cmp::Reverse(reason.routes));
    let [sources, families, ports] = shares.map(|it| it.into_values().collect::<Vec<_>>());
    let routes = families.iter().map(|share| share.routes).sum();
    let protected = families.iter().map(|share| share.protected).sum();
    Coverage { router, routes, protected, sources, families, ports, reasons }
}

/// The first few prefixes of each reason.
pub(crate) struct Samples {
    most: usize,
    by_reason: BTreeMap<Unprotected, Vec<IpNet>>,
}

impl Samples {
    pub(crate) fn new(most: usize) -> Self {
        Self { most, by_reason: BTreeMap::new() }
    }

    pub(crate) fn note(&mut self, prefix: IpNet, reason: Unprotected) {
        let prefixes = self.by_reason.entry(reason).or_default();
        if prefixes.len() < self.most {
            prefixes.push(prefix);
        }
    }

    pub(crate) fn add_to(self, mut coverage: Coverage) -> Coverage {
        for (gap, prefixes) in self.by_reason {
            for reason in coverage.reasons.iter_mut().filter(|it| it.reason == gap.code()) {
                reason.prefixes = prefixes.iter().map(IpNet::to_string).collect();
            }
        }
        coverage
    }
}
