//! Link-state databases, as routers print them.

mod isis;
mod json;
mod log;
mod model;
mod ospf;
mod pattern;
mod wiring;

use self::isis::Reading;
pub(super) use self::json::has_database as is_json_database;
pub(super) use self::log::lines;
pub use self::model::{
    Adjacency, AdjacencySid, Database, External, Mapping, Node, OspfArea, OspfDaemon, Prefix,
    PrefixSid, Scope, Summary, Target,
};
pub use self::wiring::{Attachment, Wiring};
use super::Error;
use super::error::{Fault, Parsed, quote};

const MOST_NAMED: usize = 20;

pub(super) fn is_database(text: &str) -> bool {
    log::lines(text).any(|(_, line)| isis::is_heading(&line))
        || ospf::is_database(text)
        || is_json_database(text)
}

/// Every level of `show isis database detail`, which may be empty, as FRR's own SPF sees it.
pub fn isis_levels(name: &str, text: &str) -> Result<Vec<Database>, Error> {
    isis::read(text, &[], Reading::AsFrr).map_err(|fault| fault.locate(name, text))
}

/// Every area of what a daemon prints, as its own SPF sees it. Each dialect names its commands.
pub fn ospf_areas(daemon: OspfDaemon, name: &str, text: &str) -> Result<Vec<Database>, Error> {
    ospf::read_from_daemon(daemon, text).map_err(|fault| fault.locate(name, text))
}

pub(super) struct Choice {
    /// The one that was wanted. Or else the backbone or the largest, and the others of its instance.
    pub levels: Vec<Database>,
    /// Names the first, if the text has others.
    pub warning: Option<String>,
}

pub(super) fn read(text: &str, wanted: Option<&str>) -> Parsed<Choice> {
    let documents = json::documents(text)?;
    let mut all = isis::read(text, &documents, Reading::ByTheRfcs)?;
    all.extend(ospf::read_from_file(text, &documents)?);
    let has_lans = all.iter().any(|database| database.scope.is_ospf && !database.nodes.is_empty());
    all.retain(|database| database.nodes.iter().any(|node| !node.is_lan));
    if all.is_empty() {
        return Err(Fault::whole(what_is_lacking(text, has_lans)));
    }
    let has_instances = all.iter().any(|it| it.scope.instance != all[0].scope.instance);
    let name = |scope: &Scope| match has_instances {
        true => {
            format!("{scope} (--area {})", quote(&format!("{}/{}", scope.instance, scope.number)))
        }
        false => scope.to_string(),
    };
    let names: Vec<_> = all.iter().take(MOST_NAMED).map(|it| name(&it.scope)).collect();
    let names = names.join(", ");
    let rank = |it: &Database| {
        let is_backbone = it.scope.number == if it.scope.is_ospf { 0 } else { 2 };
        (is_backbone, it.nodes.len(), !it.scope.is_ospf, !it.ospf.is_v3)
    };
    let is_wanted = |&at: &usize| wanted.is_none_or(|text| all[at].scope.is_named(text));
    let Some(best) = (0..all.len()).filter(is_wanted).rev().max_by_key(|&at| rank(&all[at])) else {
        let wanted = quote(wanted.unwrap_or_default());
        return Err(Fault::whole(format!("there is no {wanted} here, only {names}")));
    };
    let chosen = all.remove(best);
    let warning = format!("{} is used, of {names}; --area picks another", name(&chosen.scope));
    let warning = (!all.is_empty()).then_some(warning);
    let instance = |it: &Database| (it.scope.is_ospf, it.ospf.is_v3, it.scope.instance.clone());
    all.retain(|other| wanted.is_none() && instance(other) == instance(&chosen));
    all.insert(0, chosen);
    Ok(Choice { levels: all, warning })
}

/// Why a text that has a database's headings has no router.
fn what_is_lacking(text: &str, has_lans: bool) -> &'static str {
    if has_lans {
        "there are only network LSAs here; add `show ip ospf database router`"
    } else if log::lines(text).any(|(_, line)| isis::is_heading(&line)) {
        "this database has no details; paste `show isis database detail`, or on Cisco `verbose` \
         and on Junos `extensive`"
    } else {
        "this database has no details of its router LSAs; paste `show ip ospf database router` \
         and `show ip ospf database network`, on NX-OS with `detail`, or on Junos `show ospf \
         database extensive`"
    }
}

impl Scope {
    /// As in `2`, `level-2`, `L2`, `0.0.0.1` or `INSTANCE/2`.
    fn is_named(&self, text: &str) -> bool {
        let (instance, number) = text.rsplit_once('/').unwrap_or((&self.instance, text));
        let number = number.trim_start_matches(|c: char| !c.is_ascii_digit());
        instance == self.instance && ospf::area_number(number) == Some(self.number)
    }
}
