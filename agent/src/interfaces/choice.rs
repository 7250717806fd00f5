//! Where the program can run: in the driver, in the kernel's generic hook, or not at all.

use anyhow::{Result, ensure};
use sidestep_api::agent as api;
use sidestep_linux::{Interface, Kind, XdpMode};

use super::Snapshot;
use crate::MAX_MTU;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    /// With no mode, the kernel routes the port's packets into the edge and out of it.
    pub mode: Option<XdpMode>,
    /// Why it is not on the fastest path.
    pub note: Option<String>,
}

/// What is known of an interface, and what the user asked for.
pub(super) struct Facts<'a> {
    pub interface: &'a Interface,
    pub kernel: &'a Snapshot,
    /// The flag that keeps this port out of driver mode.
    pub flag: Option<&'static str>,
    pub foreign_program: Option<u32>,
    /// Why its driver cannot run the program.
    pub refusal: Option<String>,
    /// The firewall that hosts' packets must pass.
    pub firewall: Option<String>,
    pub takes_redirects: Option<bool>,
    /// Whether driver mode could redirect the longest frame that arrives here.
    pub can_redirect: bool,
}

impl Choice {
    pub(crate) fn kind(&self) -> api::XdpMode {
        match self.mode {
            Some(XdpMode::Driver) => api::XdpMode::Driver,
            Some(XdpMode::Generic) => api::XdpMode::Generic,
            None => api::XdpMode::Kernel,
        }
    }

    /// Driver mode, unless there is an obstacle.
    pub(super) fn new(faces_router: bool, obstacle: Option<String>) -> Self {
        let fallback = faces_router.then_some(XdpMode::Generic);
        let mode = if obstacle.is_none() { Some(XdpMode::Driver) } else { fallback };
        Self { mode, note: obstacle }
    }
}

impl Facts<'_> {
    pub(super) fn toward_router(self) -> Result<Choice> {
        let Interface { is_ethernet, mtu, kind, .. } = self.interface;
        ensure!(is_ethernet, "it is not Ethernet, so it cannot carry labels");
        ensure!(*mtu <= MAX_MTU, "its MTU of {mtu} is above {MAX_MTU}; lower it");
        if let Some(id) = self.foreign_program {
            anyhow::bail!(
                "it runs another XDP program (id {id}); remove that, or pass --replace-xdp"
            );
        }
        // A bond hands a native program to its members, which are not ports.
        let has_driver = matches!(kind, Kind::Device | Kind::Veth | Kind::Tun);
        let obstacle = self.common_obstacle(has_driver);
        Ok(Choice::new(true, obstacle))
    }

    /// The kernel's path is right for any host, so the program runs only where it is sure to be.
    pub(super) fn toward_hosts(self) -> Choice {
        let interface = self.interface;
        let has_driver =
            matches!(interface.kind, Kind::Device | Kind::Veth) && interface.is_ethernet;
        let vlan = self.kernel.above(interface.index, Kind::Vlan).next();
        let obstacle = if let Some(common) = self.common_obstacle(has_driver) {
            Some(common)
        } else if let Some(firewall) = self.firewall {
            Some(format!("XDP would bypass {firewall}; --hosts-bypass-firewall allows that"))
        } else if let Some(id) = self.foreign_program {
            Some(format!("it runs another XDP program (id {id})"))
        } else if let Some(vlan) = vlan {
            Some(format!("XDP may not see the tags of {}", vlan.name))
        } else if interface.master.is_some() {
            Some("it belongs to a bridge, a bond or a VRF".into())
        } else if interface.mtu > MAX_MTU {
            Some(format!("its MTU is above {MAX_MTU}"))
        } else if interface.kind == Kind::Veth && self.takes_redirects != Some(true) {
            Some("the veth's other end has GRO off, and so takes no XDP frames".into())
        } else {
            None
        };
        Choice::new(false, obstacle)
    }

    fn common_obstacle(&self, has_driver: bool) -> Option<String> {
        let no_driver = || format!("no native XDP on a {}", self.interface.kind);
        let flag = self.flag.map(|flag| format!("asked for by {flag}"));
        let too_long = || format!("native XDP at an MTU of {} needs Linux 6.3", self.interface.mtu);
        flag.or_else(|| (!has_driver).then(no_driver))
            .or_else(|| (!self.can_redirect).then(too_long))
            .or_else(|| self.refusal.clone())
    }
}
