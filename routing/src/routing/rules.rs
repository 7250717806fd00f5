//! What is installed, as the rule IR, for `show rules` and `verify`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use sidestep_planner::Label;
use sidestep_planner::ir::{PortId, RouterRules};
use sidestep_planner::standard::{self, Paths, RouterPaths};
use sidestep_planner::topology::Probes;

use super::Routing;
use crate::Unprotected;
use crate::group::{Group, Hop};
use crate::groups::Record;
use crate::identity::Destination;
use crate::kernel::Key;

/// A full table's routes would make an answer too large to send.
const MOST_OUTSIDE_IGP: usize = 1 << 16;

impl Routing {
    /// The rules of the main table. Beside an IGP, they leave out the routes that do not follow it.
    pub fn rules(&self, probes: Probes) -> RouterRules {
        let (ports, neighbours): (Vec<_>, Vec<_>) = self.neighbours.named().into_iter().unzip();
        let (prefixes, labels) = (BTreeMap::new(), BTreeMap::new());
        let mut installed =
            RouterPaths { prefixes, labels, ..self.plan.clone().unwrap_or_default() };
        let listed = self.groups.iter().filter_map(|(id, Record { identity, group, .. })| {
            let is_foreign = !group.follows_igp || group.backups == Err(Unprotected::OnlyNextHop);
            if is_foreign && self.plan.is_some() {
                return None;
            }
            let is_of_igp = matches!(identity.destination, Destination::Prefix(_));
            Some((id, (Arc::new(as_paths(group, &ports)?), is_of_igp)))
        });
        let listed: HashMap<_, _> = listed.collect();
        let mut room = 0..MOST_OUTSIDE_IGP;
        for (key, id) in self.table.members() {
            let Some((paths, is_of_igp)) = listed.get(&id) else { continue };
            match key {
                Key::Prefix { .. } if *is_of_igp || room.next().is_some() => {
                    installed.prefixes.extend(key.in_main().map(|it| (it, paths.clone())))
                }
                Key::Prefix { .. } => {}
                Key::Label(label) => {
                    installed.labels.extend(Label::new(label).map(|it| (it, paths.clone())))
                }
            }
        }
        installed.to_rules(&neighbours, probes)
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
    let pairs = group.backups.iter().flatten().flat_map(|backup| {
        let failed = group.primaries.iter().map(|hop| hop.port);
        failed.filter(|&port| backup.failed.is_none_or(|it| it == port)).map(move |it| (it, backup))
    });
    let backups = pairs.filter_map(|(failed, backup)| {
        Some(standard::Backup {
            failed: position(failed)?,
            protects: backup.protects,
            next_hop: next_hop(&backup.hop)?,
            direct_label: backup.direct_label.as_ref().and_then(label),
        })
    });
    let primaries = group.primaries.iter().map(next_hop).collect::<Option<_>>()?;
    Some(Paths { primaries, backups: backups.collect() })
}
