//! Whether a redirect from driver mode leaves by an interface. The kernel drops it in silence if
//! not.

use std::collections::BTreeMap;

use anyhow::Result;
use sidestep_dataplane_ebpf::frame::envelope;
use sidestep_linux::{Interface, Kind, Netlink, PacketSocket, XdpFeatures, XdpSurvey};

use super::cpu_trials::{CpuTrials, TriedPort};
use super::drivers::lack_of_queues;

/// The largest MTU whose frames fit one page, with XDP's room before and after them.
pub(super) const ONE_PAGE_MTU: u32 = 3500;
/// The drivers of Linux 6.1 that have `ndo_bpf` and no `ndo_xdp_xmit`.
const RECEIVE_ONLY: [&str; 6] = ["ixgbevf", "mlx4_en", "netdevsim", "nfp", "nfp_netvf", "nicvf"];
/// One trial may be lost to a full queue.
const TRIALS: u8 = 2;

pub(crate) struct Redirects {
    /// This is absent before Linux 6.3, where veths are tried and drivers are known by name.
    survey: Option<XdpSurvey>,
    features: BTreeMap<u32, XdpFeatures>,
    /// A veth's answer depends on its peer, and stands while there is no carrier.
    veths: BTreeMap<u32, Veth>,
    socket: PacketSocket,
    cpu_trials: CpuTrials,
}

struct Veth {
    interface: Interface,
    port: u8,
    takes_redirects: bool,
    /// The driver's count of redirects at the last look, and the trials since it moved.
    redirected: Option<u64>,
    trials: u8,
}

impl Redirects {
    pub(crate) fn open() -> Result<Self> {
        Ok(Self {
            survey: XdpSurvey::open()?,
            features: BTreeMap::new(),
            veths: BTreeMap::new(),
            socket: PacketSocket::open(0)?,
            cpu_trials: CpuTrials::start()?,
        })
    }

    /// Asks the kernel again, and returns whether anything changed.
    pub(crate) fn survey(&mut self) -> bool {
        let Some(Ok(features)) = self.survey.as_ref().map(XdpSurvey::read) else { return false };
        std::mem::replace(&mut self.features, features) != self.features
    }

    /// Like [`Self::survey`], and tries each veth again where the kernel cannot tell.
    pub(crate) fn review(&mut self, netlink: &Netlink, edge: Option<u32>) -> bool {
        let mut has_changed = self.cpu_trials.take_news();
        if self.survey.is_some() {
            return self.survey() || has_changed;
        }
        for veth in self.veths.values_mut().filter(|veth| veth.interface.has_carrier) {
            let before = veth.takes_redirects;
            veth.try_out(netlink, &self.socket, edge);
            has_changed |= veth.takes_redirects != before;
        }
        has_changed
    }

    /// Before Linux 6.3, a program in driver mode cannot redirect a frame of several buffers at
    /// all.
    pub(crate) fn can_start_at(&self, mtu: u32) -> bool {
        mtu <= ONE_PAGE_MTU || self.survey.is_some()
    }

    pub(crate) fn receives_long_frames(&self, interface: &Interface) -> bool {
        let features = self.features.get(&interface.index);
        interface.kind == Kind::Veth || features.is_some_and(|has| has.receives_long_frames)
    }

    /// Whether an interface takes redirects. It is `None` for a veth that has yet to have a
    /// carrier. For any other kind, the answer holds only while the interface runs the program.
    pub(crate) fn are_taken(
        &mut self,
        netlink: &Netlink,
        edge: Option<u32>,
        port: u8,
        interface: &Interface,
    ) -> Option<bool> {
        let is_long = interface.mtu > ONE_PAGE_MTU;
        let told = self.features.get(&interface.index);
        let told = told.map(|has| has.takes_redirects && (has.takes_long_redirects || !is_long));
        if interface.kind != Kind::Veth {
            let is_able = |driver: String| !is_long && !RECEIVE_ONLY.contains(&&*driver);
            return Some(
                told.unwrap_or_else(|| netlink.driver(&interface.name).is_ok_and(is_able)),
            );
        }
        if !interface.has_carrier {
            let veth = self.veths.get_mut(&interface.index)?;
            veth.interface.has_carrier = false;
            return Some(veth.takes_redirects);
        }
        let veth = self.veths.entry(interface.index).or_insert_with(|| Veth {
            interface: interface.clone(),
            port,
            takes_redirects: false,
            redirected: None,
            trials: 0,
        });
        veth.interface = interface.clone();
        veth.port = port;
        match told {
            Some(told) => veth.takes_redirects = told,
            None if veth.redirected.is_none() => veth.try_out(netlink, &self.socket, edge),
            None => {}
        }
        Some(veth.takes_redirects)
    }

    /// For an interface that takes redirects: why it would lose those of some CPUs all the same.
    pub(crate) fn loss(
        &self,
        netlink: &Netlink,
        edge: Option<u32>,
        port: u8,
        interface: &Interface,
    ) -> Option<String> {
        if !interface.has_carrier {
            self.cpu_trials.doubt(interface.index);
        }
        let tried = edge.map(|edge| TriedPort { port, mac: interface.mac, edge });
        let failed = tried.map(|it| self.cpu_trials.failed_cpus(interface.index, it));
        let lost = failed.and_then(|cpus| {
            let more = if cpus.len() > 1 {
                format!(" and {} more", cpus.len() - 1)
            } else {
                String::new()
            };
            Some(format!("it loses what XDP sends from CPU {}{more}", cpus.first()?))
        });
        lack_of_queues(netlink, interface)
            .or(lost)
            .map(|why| format!("{why}, so frames leave by the kernel"))
    }

    pub(crate) fn forget(&mut self, ifindex: u32) {
        self.cpu_trials.forget(ifindex);
        self.veths.remove(&ifindex);
    }
}

impl Veth {
    /// Unless traffic has shown that redirects leave, has the program redirect one frame.
    fn try_out(&mut self, netlink: &Netlink, socket: &PacketSocket, edge: Option<u32>) {
        let Some(edge) = edge.filter(|_| !self.has_redirected(netlink)) else { return };
        self.takes_redirects &= self.trials < TRIALS;
        self.trials = self.trials.saturating_add(1);
        // A frame that is not sent is a trial that failed.
        _ = socket.send(edge, &self.trial_frame());
        self.has_redirected(netlink);
    }

    fn has_redirected(&mut self, netlink: &Netlink) -> bool {
        let Ok(now) = netlink.veth_redirects(&self.interface.name) else { return false };
        let has_moved = self.redirected.replace(now).is_some_and(|before| before != now);
        if has_moved {
            self.takes_redirects = true;
            self.trials = 0;
        }
        has_moved
    }

    /// Ethernet's own loopback reply, addressed to its sender, which every receiver ignores.
    fn trial_frame(&self) -> Vec<u8> {
        const LOOPBACK_REPLY: [u8; 6] = [0x90, 0, 0, 0, 1, 0];
        let mac = self.interface.mac;
        [&envelope(self.port)[..], &mac, &mac, &LOOPBACK_REPLY, &[0; 42]].concat()
    }
}
