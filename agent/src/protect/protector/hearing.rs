//! Passes the kernel's notices and the daemon's answers on.

use std::time::Instant;

use anyhow::Result;
use sidestep_linux::{FibNotice, Netlink};
use sidestep_routing::bgp;
use sidestep_routing::kernel::{Event as KernelEvent, Origin};

use super::Protector;
use super::stage::{Stage, WAIT_FOR_NEIGHBOURS};
use crate::follow::{Igp, Report};
use crate::protect::notices::Heard;
use crate::protect::preview::adjacencies;

impl Protector {
    pub(in crate::protect) fn hear_kernel(&mut self, notice: FibNotice) {
        let event = match notice {
            FibNotice::Link { ifindex, is_up: false, .. } => {
                Some(KernelEvent::InterfaceDown { ifindex })
            }
            FibNotice::Link { ifindex, has_carrier: false, .. } => {
                Some(KernelEvent::CarrierLost { ifindex })
            }
            FibNotice::Address { ifindex, address, is_gone: true } if address.is_ipv4() => {
                self.kernel
                    .addresses
                    .retain(|own| (own.ifindex, own.net.addr()) != (ifindex, address));
                let was_last =
                    !self.kernel.addresses_on(ifindex).iter().any(|it| it.addr().is_ipv4());
                Some(KernelEvent::AddressGone { ifindex, address, was_last })
            }
            FibNotice::Neighbour { ifindex, .. }
                if self.ports.states().numbers_on(ifindex).next().is_none() =>
            {
                return;
            }
            FibNotice::Neighbour { has_failed: true, .. } => {
                self.has_lost_neighbour_entry = true;
                None
            }
            FibNotice::Overrun => {
                if !std::mem::replace(&mut self.needs_dump, true) {
                    tracing::warn!(
                        "some of the kernel's notices were lost, so its routes are read again"
                    );
                }
                return;
            }
            FibNotice::Route(..) | FibNotice::RouteGone(_) | FibNotice::Object(..) => {
                if let FibNotice::Object(id, None) = notice {
                    self.own_routes
                        .guard_with(id)
                        .into_iter()
                        .for_each(|own| self.routing.miss_own_route(own));
                }
                return Heard::of(notice).into_iter().for_each(|heard| self.hear_route(heard));
            }
            _ => None,
        };
        event.into_iter().for_each(|event| self.routing.hear_kernel(Instant::now(), event));
        self.doubt_surroundings();
    }

    fn hear_route(&mut self, heard: Heard) {
        match heard.origin() {
            Some(Origin::Igp(_)) => self.follower.suspect_change(),
            Some(Origin::Bird) => self.own_routes.make_way_for_bird(),
            _ => {}
        }
        match heard {
            Heard::Routing(event) => self.routing.hear_kernel(Instant::now(), event),
            Heard::Own { own, is_gone: true } if self.routing.wants_own_route(own) => {
                self.routing.miss_own_route(own)
            }
            Heard::Own { is_gone: true, .. } => {}
            Heard::Own { own, is_gone: false } => self.own_routes.note_found(own),
            Heard::OwnObject(id) => self.own_routes.note_found_object(id),
            Heard::Local { prefix, is_gone } => {
                _ = if is_gone { self.local.remove(&prefix) } else { self.local.insert(prefix) };
                self.doubt_surroundings();
            }
        }
    }

    pub(in crate::protect) fn hear_daemon(&mut self, report: Report) {
        match report {
            Report::Igp(Igp { protocol, neighbours, databases: None })
                if self.neighbours.get(&protocol) == Some(&neighbours) => {}
            Report::Igp(Igp { protocol, neighbours, databases }) => {
                let up = adjacencies(&neighbours, &self.kernel);
                self.neighbours.insert(protocol, neighbours);
                let planned = self.routing.hear_igp(Instant::now(), protocol, up, databases);
                let what = format!("cannot plan by the database of {protocol}");
                self.troubles
                    .planning
                    .entry(protocol)
                    .or_default()
                    .note(&what, planned.map_err(Into::into));
                if let Some(plan) = self.routing.plan() {
                    self.reporter.router.clone_from(&plan.name);
                    self.ports.states().state().slots[0].sid.set(plan.sid.get());
                }
                self.survey_at = self.surveyed;
            }
            Report::Rejected(prefixes) => {
                self.routing.set_rejected(prefixes);
                if let Stage::Learning { .. } = self.stage {
                    self.stage =
                        Stage::FindingNeighbours { until: Instant::now() + WAIT_FOR_NEIGHBOURS };
                }
            }
            Report::Resolved(prefix, vias) => self.routing.resolve(prefix, vias),
        }
    }

    pub(in crate::protect) fn hear_bgp(&mut self, event: bgp::Event) {
        self.routing.hear_bgp(Instant::now(), event);
    }

    pub(super) fn dump(&mut self) -> Result<()> {
        self.routing.hear_kernel(Instant::now(), KernelEvent::Restart);
        self.local.clear();
        self.doubt_surroundings();
        Ok(Netlink::open()?.dump_fib(|notice| self.hear_kernel(notice))?)
    }
}
