//! Link-state databases, as routers print them.

mod isis;
mod log;
mod model;
mod ospf;
mod system_ids;
mod wiring;

use self::isis::Reading;
pub use self::model::{
    Adjacency, AdjacencySid, Database, External, Node, OspfArea, OspfDaemon, Prefix, PrefixSid,
    Scope, Summary, Target,
};
pub use self::wiring::{Attachment, Wiring};
use super::Error;
use super::error::{Fault, Parsed, quote};

pub(super) fn is_database(text: &str) -> bool {
    log::lines(text).any(|(_, line)| isis::is_heading(&line) || ospf::is_heading(&line))
}

/// Every level of `show isis database detail`, which may be empty, as FRR's own SPF sees it.
pub fn isis_levels(name: &str, text: &str) -> Result<Vec<Database>, Error> {
    isis::read(text, Reading::AsFrr).map_err(|fault| fault.locate(name, text))
}

/// Every area of what a daemon prints, as its own SPF sees it. Each dialect names its commands.
pub fn ospf_areas(daemon: OspfDaemon, name: &str, text: &str) -> Result<Vec<Database>, Error> {
    ospf::read_from_daemon(daemon, text).map_err(|fault| fault.locate(name, text))
}

/// The level or area that is `wanted`, or else the backbone, or else the largest.
pub(super) fn read(text: &str, wanted: Option<&str>) -> Parsed<Database> {
    let mut all = isis::read(text, Reading::ByTheRfcs)?;
    all.extend(ospf::read_from_file(text)?);
    all.retain(|database| database.nodes.iter().any(|node| !node.is_lan));
    let has_instances = all.iter().any(|it| it.scope.instance != all[0].scope.instance);
    let name = |scope: &Scope| match has_instances {
        true => {
            format!("{scope} (--area {})", quote(&format!("{}/{}", scope.instance, scope.number)))
        }
        false => scope.to_string(),
    };
    let names: Vec<_> = all.iter().take(20).map(|it| name(&it.scope)).collect();
    let (names, has_choice) = (names.join(", "), all.len() > 1);
    let rank = |it: &Database| {
        (it.scope.number == if it.scope.is_ospf { 0 } else { 2 }, it.nodes.len(), !it.scope.is_ospf)
    };
    let candidates = all.into_iter().filter(|it| wanted.is_none_or(|text| it.scope.is_named(text)));
    let Some(mut chosen) = candidates.rev().max_by_key(rank) else {
        return Err(Fault::whole(match wanted.filter(|_| !names.is_empty()) {
            Some(wanted) => format!("there is no {} here, only {names}", quote(wanted)),
            None => "this database has no details; paste `show isis database detail`, or `show ip \
                     ospf database router` and `show ip ospf database network`"
                .into(),
        }));
    };
    if has_choice {
        let used = name(&chosen.scope);
        chosen.warnings.insert(0, format!("{used} is used, of {names}; --area picks another"));
    }
    Ok(chosen)
}

impl Scope {
    /// As in `2`, `level-2`, `L2`, `0.0.0.1` or `INSTANCE/2`.
    fn is_named(&self, text: &str) -> bool {
        let (instance, number) = text.rsplit_once('/').unwrap_or((&self.instance, text));
        let number = number.trim_start_matches(|c: char| !c.is_ascii_digit());
        instance == self.instance && ospf::area_number(number) == Some(self.number)
    }
}
