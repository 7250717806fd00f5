//! Puts a route in the form that the API gives it.

use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_api::operator::{NextHop, Route};
use sidestep_routing::Unprotected;

use crate::ports::{Cause, Ports};

pub(crate) const NOT_WATCHED: &str = "not watched";

/// A next hop that is no port.
pub(crate) fn plain_hop(interface: String, via: Option<IpAddr>, labels: Vec<u32>) -> NextHop {
    let via = via.map(|via| via.to_string());
    let state = NOT_WATCHED.into();
    NextHop { interface, via, labels, state, ..NextHop::default() }
}

/// `None` if no port has this number.
pub(crate) fn hop_by(ports: &Ports, number: u8, labels: Vec<u32>) -> Option<NextHop> {
    let port = ports.get(number)?;
    Some(NextHop {
        neighbour: port.wanted.peer.iter().map(|peer| &*peer.router).collect(),
        state: port.cause(ports.states(), number).map_or("up", Cause::describe).into(),
        ..plain_hop(port.wanted.interface.clone(), port.peer_address(), labels)
    })
}

/// Adds a next hop to a list. If the list has it already, the two are merged.
pub(crate) fn merge(list: &mut Vec<NextHop>, hop: NextHop) {
    let Some(same) = list.iter_mut().find(|it| leads_alike(it, &hop)) else {
        return list.push(hop);
    };
    same.in_use |= hop.in_use;
    same.stands_in_for.extend(hop.stands_in_for);
    same.stands_in_for.sort();
    same.stands_in_for.dedup();
}

pub(crate) fn leads_alike(a: &NextHop, b: &NextHop) -> bool {
    (&a.interface, &a.via, &a.neighbour, &a.labels)
        == (&b.interface, &b.via, &b.neighbour, &b.labels)
}

/// Without a prefix, there is no route.
pub(crate) fn describe(
    prefix: Option<IpNet>,
    source: String,
    [primary, backup]: [Vec<NextHop>; 2],
    gap: Option<Unprotected>,
) -> Route {
    let is_used = |hops: &[NextHop]| hops.iter().any(|hop| hop.in_use);
    let in_use = match (is_used(&primary), is_used(&backup)) {
        (_, true) => "backup",
        (true, false) => "primary",
        (false, false) => "none",
    };
    Route {
        prefix: prefix.map(|prefix| prefix.to_string()),
        source,
        in_use: in_use.into(),
        unprotected: gap.map(|gap| gap.code().into()),
        explanation: gap.map(|gap| gap.to_string()),
        mend: gap.map(|gap| gap.mend().into()),
        primary,
        backup,
        ..Route::default()
    }
}

/// A route that the kernel alone serves, by one next hop.
pub(crate) fn by_kernel(prefix: IpNet, source: &str, hop: NextHop, gap: Unprotected) -> Route {
    let hops = [vec![NextHop { in_use: true, ..hop }], Vec::new()];
    describe(Some(prefix), source.into(), hops, Some(gap))
}

pub(crate) fn none() -> Route {
    describe(None, String::new(), Default::default(), None)
}
