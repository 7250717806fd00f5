//! Shows traced paths.

use serde_json::{Value, json};
use sidestep_planner::Label;
use sidestep_planner::interpret::DropReason;
use sidestep_planner::ir::{Hitless, Plan, Risk};
use sidestep_planner::topology::{LinkId, RouterId, Topology};
use sidestep_planner::verify::{End, Path, Way};

pub(crate) fn labels(stack: &[Label]) -> String {
    stack.iter().map(Label::to_string).collect::<Vec<_>>().join(" ")
}

pub(crate) fn link_name(plan: &Plan, link: LinkId) -> String {
    let ends = plan.links[link].routers.map(|router| &*plan.routers[router].name);
    ends.join("-") + &parallel_mark(plan, link)
}

/// Like [`link_name`], with no plan, and starting from one of the link's routers.
pub(crate) fn hop_name(topology: &Topology, link: LinkId, from: RouterId) -> String {
    let [a, b] = topology.links[link].routers();
    let [first, second] = [from, a + b - from].map(|router| &topology.routers[router].name);
    let lan = topology.links[link].lan.map(|lan| &topology.lans[lan].name);
    format!("{first}-{second}{}", mark(link, lan, topology.links_between(a, b).count()))
}

/// What tells a link from others between the same two routers.
pub(crate) fn parallel_mark(plan: &Plan, link: LinkId) -> String {
    let [first, second] = plan.links[link].routers.map(|router| &plan.routers[router]);
    let peers = first.ports.iter().filter_map(|port| port.peer.as_ref());
    mark(
        link,
        plan.links[link].lan.as_ref(),
        peers.filter(|peer| peer.router == second.name).count(),
    )
}

fn mark(link: LinkId, lan: Option<&String>, parallel: usize) -> String {
    match lan {
        Some(lan) => format!(" on {lan}"),
        None if parallel > 1 => format!(" #{link}"),
        None => String::new(),
    }
}

/// Lists the risks in words. Returns `None` if there are none.
pub(crate) fn risk_names(
    risks: &[Risk],
    link: impl Fn(LinkId) -> String,
    router: impl Fn(RouterId) -> String,
) -> Option<String> {
    let name = |risk: &Risk| match risk {
        Risk::Link(id) => format!("link {}", link(*id)),
        Risk::Router(id) => format!("router {}", router(*id)),
        Risk::Srlg(name) => format!("SRLG {name}"),
        Risk::Lan(name) => format!("LAN {name}"),
        _ => "something else".into(),
    };
    (!risks.is_empty()).then(|| risks.iter().map(name).collect::<Vec<_>>().join(", "))
}

/// A sentence for each hitless policy whose paths are not disjoint.
pub(crate) fn shared_risks(plan: &Plan) -> Vec<String> {
    let policies = plan.routers.iter().flat_map(|router| &router.hitless);
    let describe = |hitless: &Hitless| {
        let shared = risk_names(
            &hitless.shared,
            |it| link_name(plan, it),
            |it| plan.routers[it].name.clone(),
        )?;
        Some(format!("Both paths of hitless policy {:?} need {shared}.", hitless.policy))
    };
    policies.filter(|hitless| hitless.copies.is_some()).filter_map(describe).collect()
}

pub(crate) fn ending(end: End) -> &'static str {
    match end {
        End::Delivered => "delivered",
        End::Loop => "loops",
        End::NoRule => "dropped: no rule for the destination",
        End::Dropped(DropReason::NoPath) => "dropped: no way left",
        End::Dropped(DropReason::TooDeep) => "dropped: too many labels",
        End::Dropped(DropReason::UnknownLabel) => "dropped: unknown label",
        End::Dropped(_) => "dropped: too many lookups",
    }
}

pub(crate) fn way(way: Way) -> &'static str {
    match way {
        Way::Repair => "repair",
        Way::EqualCost => "other equal-cost hop",
        Way::Igp => "IGP",
        _ => "",
    }
}

/// `P1 -[105 104]-> P3 -[104]-> P5`
pub(crate) fn one_line(plan: &Plan, path: &Path) -> String {
    let mut line = String::new();
    for hop in &path.hops {
        line += &plan.routers[hop.router].name;
        if hop.link.is_some() {
            let stack = if hop.way == Way::Igp { "IGP".into() } else { labels(&hop.stack) };
            line += &format!(" -[{stack}]-> ");
        }
    }
    if path.end == End::Delivered { line } else { format!("{line} ({})", ending(path.end)) }
}

pub(crate) fn to_json(plan: &Plan, path: &Path) -> Value {
    let hops = path.hops.iter().map(|hop| {
        json!({"router": plan.routers[hop.router].name, "link": hop.link, "stack": hop.stack, "way": hop.link.map(|_| hop.way)})
    });
    let (outcome, reason) = match path.end {
        End::Delivered => ("delivered", Value::Null),
        End::Loop => ("loop", Value::Null),
        End::NoRule => ("dropped", json!("no_rule")),
        End::Dropped(reason) => ("dropped", json!(reason)),
    };
    json!({"hops": hops.collect::<Vec<_>>(), "outcome": outcome, "reason": reason})
}
