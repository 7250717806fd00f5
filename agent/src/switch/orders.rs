//! Tells a software switch what only the agent knows: MTUs, the kernel's routes, and advice.
//!
//! A frame that is lost is made good by a later one, since each is repeated or asked for again.

use std::net::IpAddr;
use std::sync::Arc;

use sidestep_planner::interpret::Advice;

use super::Pipeline;
use crate::ports::Ports;
use crate::xdp::Subject;

#[derive(Clone)]
pub(crate) struct Orders(pub Arc<dyn Pipeline>);

impl Orders {
    pub(crate) fn set_mtus(&self, ports: &Ports) {
        for (number, port) in ports.iter() {
            let mtu = ports.states().port(number).mtu.get();
            ports.states().send_to_switch(&self.0.mtu_frame(port.wanted.switch_port, mtu));
        }
    }

    pub(crate) fn set_route(&self, ports: &Ports, destination: IpAddr) {
        let port = ports.routed_to(destination).and_then(|number| ports.get(number));
        let port = port.filter(|port| port.faces_router()).map(|port| port.wanted.switch_port);
        ports.states().send_to_switch(&self.0.route_frame(destination, port));
    }

    pub(crate) fn forget_routes(&self, ports: &Ports) {
        ports.states().send_to_switch(&self.0.forget_routes_frame());
    }

    pub(crate) fn set_advice<'a>(
        &self,
        ports: &Ports,
        changed: &Subject,
        heard: impl Iterator<Item = (&'a Subject, &'a Advice)>,
    ) {
        let heard = heard.filter_map(|(subject, advice)| {
            let port = ports.get(subject.port)?.wanted.switch_port;
            Some((port, subject.egress, subject.prefix, advice))
        });
        let heard: Vec<_> = heard.collect();
        for frame in self.0.advice_frames((changed.egress, changed.prefix), &heard) {
            ports.states().send_to_switch(&frame);
        }
    }
}
