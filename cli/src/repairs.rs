//! Every repair, toward routers and toward shared prefixes, in one form.

use std::cell::OnceCell;

use sidestep_planner::topology::{LinkId, RouterId};
use sidestep_planner::{Repair, Repairs, Unprotected};

#[derive(Clone, Copy)]
pub(crate) enum Destination {
    Router(RouterId),
    /// A position in [`Repairs::exit_sets`].
    Exits(usize),
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome<'a> {
    Repaired(&'a Repair),
    /// The router is an exit, and delivers by itself.
    OwnExit,
    Unprotected(Unprotected),
}

#[derive(Clone, Copy)]
pub(crate) struct Case<'a> {
    pub router: RouterId,
    pub link: LinkId,
    pub destination: Destination,
    pub outcome: Outcome<'a>,
}

type Reasons = Box<dyn Fn(RouterId, &[RouterId]) -> Unprotected>;

pub(crate) struct Cases<'a> {
    repairs: &'a Repairs,
    /// Each link's reasons for a missing repair. They are worked out when they are first needed.
    reasons: Vec<OnceCell<Reasons>>,
}

impl<'a> Cases<'a> {
    pub(crate) fn new(repairs: &'a Repairs, links: usize) -> Self {
        Self { repairs, reasons: std::iter::repeat_with(OnceCell::new).take(links).collect() }
    }

    pub(crate) fn toward_routers(&self) -> impl Iterator<Item = Case<'a>> + Clone {
        self.repairs.rows.iter().map(|row| Case {
            router: row.router,
            link: row.link,
            destination: Destination::Router(row.destination),
            outcome: match &row.repair {
                Some(repair) => Outcome::Repaired(repair),
                None => self.unprotected(row.router, row.link, &[row.destination]),
            },
        })
    }

    pub(crate) fn toward_exits(&self) -> impl Iterator<Item = Case<'a>> + Clone {
        self.repairs.exit_rows.iter().map(|row| {
            let exits = self.repairs.exit_sets[row.exit_set].0.exits.iter();
            let exits: Vec<_> = exits.map(|exit| exit.router).collect();
            let outcome = match &row.repair {
                Some(repair) => Outcome::Repaired(repair),
                None if exits.contains(&row.router) => Outcome::OwnExit,
                None => self.unprotected(row.router, row.link, &exits),
            };
            let destination = Destination::Exits(row.exit_set);
            Case { router: row.router, link: row.link, destination, outcome }
        })
    }

    fn unprotected(&self, router: RouterId, link: LinkId, to: &[RouterId]) -> Outcome<'a> {
        let reasons = self.reasons[link].get_or_init(|| Box::new(self.repairs.reasons(link)));
        Outcome::Unprotected(reasons(router, to))
    }
}

pub(crate) fn reason(why: Unprotected) -> &'static str {
    match why {
        Unprotected::NoTransit => "every other way crosses a router without transit",
        _ => "a bridge",
    }
}
