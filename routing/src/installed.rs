//! What is installed, as the rule IR, for `show rules` and `verify`.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_planner::Label;
use sidestep_planner::ir::{PortId, RouterRules};
use sidestep_planner::standard::{self, Paths, RouterPaths};
use sidestep_planner::topology::Probes;

use crate::groups::{Group, Hop};
use crate::kernel::Key;
use crate::{Routing, Unprotected};

impl Routing {
    /// `None` until the daemon's database has been read.
    pub fn rules(&self, probes: Probes) -> Option<RouterRules> {
        let ports: Vec<_> = self.neighbours.iter().map(|(port, _)| port).collect();
        let (prefixes, labels) = (BTreeMap::new(), BTreeMap::new());
        let mut installed = RouterPaths { prefixes, labels, ..self.plan.clone()? };
        for (_, record) in self.groups.iter() {
            if record.group.backups == Err(Unprotected::NotFromIgp) {
                continue;
            }
            let Some(paths) = as_paths(&record.group, &ports).map(Arc::new) else { continue };
            for &key in &record.routes {
                match key {
                    Key::Prefix { prefix, .. } => {
                        _ = installed.prefixes.insert(prefix, paths.clone())
                    }
                    Key::Label(label) => {
                        installed.labels.extend(Label::new(label).map(|it| (it, paths.clone())))
                    }
                }
            }
        }
        let neighbours = self.neighbours.iter().map(|(_, it)| it.adjacency.neighbour.clone());
        Some(installed.to_rules(&neighbours.collect::<Vec<_>>(), probes))
    }
}

/// The IR names a port by its position among `ports`.
fn as_paths(group: &Group, ports: &[u8]) -> Option<Paths> {
    let position = |port: u8| PortId::new(ports.binary_search(&port).ok()?);
    let label = |&number: &u32| Label::or_null(number.into()).ok();
    let next_hop = |hop: &Hop| {
        Some(standard::NextHop {
            port: position(hop.port)?,
            labels: hop.labels.iter().map(label).collect::<Option<_>>()?,
            needs_last_label: hop.needs_last_label,
        })
    };
    let backups = group.backups.iter().flatten().filter_map(|backup| {
        Some(standard::Backup {
            failed: position(backup.failed)?,
            protects: backup.protects,
            next_hop: next_hop(&backup.hop)?,
            direct_label: backup.direct_label.as_ref().and_then(label),
        })
    });
    let primaries = group.primaries.iter().map(next_hop).collect::<Option<_>>()?;
    Some(Paths { primaries, backups: backups.collect() })
}
