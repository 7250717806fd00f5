//! IS-IS in FRR, with segment routing where the agents follow it.

use std::collections::HashSet;
use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_agent::Vty;
use sidestep_linux::sysctl;
use sidestep_planner::topology::{Node, Protection, RouterId, Topology};

use super::Control;
use crate::interrupt::wait_for;
use crate::{BadRequest, Daemon, Frr, Lab};

/// Each router has two loopbacks and each host two addresses, and each of those has a SID.
const BLOCK_SIZE: usize = 8000;
/// One below the metric that takes a link out of use.
const MOST_METRIC: u32 = 0xff_fffe;
/// In the order in which they start. The others wait seconds to try again if mgmtd or zebra is
/// not there.
const DAEMONS: [(&str, DaemonOf); 4] = [
    ("mgmtd", Daemon::Mgmt),
    ("zebra", Daemon::Zebra),
    ("bfdd", Daemon::Bfd),
    ("isisd", Daemon::Isis),
];
/// FRR leaves a second between two versions of an LSP.
const CALM: Duration = Duration::from_millis(1500);

type DaemonOf = fn(RouterId) -> Daemon;

pub(super) fn check(topology: &Topology, control: Control) -> Result<()> {
    let mut interfaces =
        topology.links.iter().flat_map(|link| &link.ends).flat_map(|it| &it.interface);
    let lacks = [
        (interfaces.any(|name| !is_plain(name)), "takes only plain names for interfaces"),
        (
            2 * (topology.routers.len() + topology.hosts.len()) >= BLOCK_SIZE,
            "has too few SIDs for this network",
        ),
    ];
    let needs_controller = [
        (topology.routers.iter().any(|router| router.switch.is_some()), "cannot drive BMv2"),
        (!topology.policies.is_empty(), "has no controller for policies"),
        (topology.settings.balance.is_some(), "has no controller to balance backups"),
        (topology.settings.protect == Protection::Srlg, "knows no SRLGs"),
    ];
    let needs_controller = needs_controller.into_iter().filter(|_| control != Control::Controller);
    match lacks.into_iter().chain(needs_controller).find(|(is_so, _)| *is_so) {
        Some((_, lack)) => Err(BadRequest(format!("a lab of FRR {lack}")).into()),
        None => Ok(()),
    }
}

fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

impl Lab {
    pub fn runs_frr(&self) -> bool {
        self.manifest.control != Control::Controller || self.has_igp() && self.manifest.igp_is_frr
    }

    pub fn frr(&self, router: RouterId, daemon: &str) -> Result<Vty> {
        Vty::connect(&self.router_folder(router), daemon)
    }

    pub(super) fn write_frr_files(&self, router: RouterId) -> Result<()> {
        let bfd = match self.manifest.control {
            Control::FrrAlone { bfd_ms } => {
                format!(
                    "bfd\n profile fast\n  transmit-interval {bfd_ms}\n  receive-interval {bfd_ms}\n"
                )
            }
            Control::Controller | Control::Frr => String::new(),
        };
        for (daemon, text) in
            [("zebra", String::new()), ("bfdd", bfd), ("isisd", self.isis(router)?)]
        {
            std::fs::write(self.router_folder(router).join(format!("{daemon}.conf")), text)?;
        }
        let enable_mpls = || {
            sysctl("mpls/platform_labels", "1048575")?;
            let ends = self.topology.links.iter().flat_map(|link| &link.ends);
            let mut ours = ends.filter(|end| end.router == router).flat_map(|end| &end.interface);
            ours.try_for_each(|name| sysctl(&format!("mpls/conf/{name}/input"), "1"))
        };
        if self.manifest.control == Control::Frr {
            // The agents forward labels whether or not the kernel can.
            _ = self.namespace(Node::Router(router))?.run(enable_mpls);
        }
        Ok(())
    }

    fn frr_release(&self) -> Result<Frr> {
        self.manifest.frr_programs.clone().map_or_else(Frr::find, |folder| Ok(Frr::at(folder)))
    }

    pub(crate) fn frr_command(&self, router: RouterId, daemon: &str) -> Result<Command> {
        self.frr_release()?.command(&self.router_folder(router), daemon, &format!("{daemon}.lock"))
    }

    /// Returns once their daemons run, and have their configuration.
    pub fn start_frr(&self, routers: impl Iterator<Item = RouterId> + Clone) -> Result<()> {
        let frr = self.frr_release()?;
        let is_wanted = |(name, _): &(&str, DaemonOf)| match *name {
            "mgmtd" => frr.has_mgmtd(),
            "bfdd" => matches!(self.manifest.control, Control::FrrAlone { .. }),
            _ => true,
        };
        for (name, daemon) in DAEMONS.into_iter().filter(is_wanted) {
            routers.clone().try_for_each(|router| self.start(daemon(router)))?;
            for router in routers.clone() {
                let folder = self.router_folder(router);
                wait_for(self.patience(), || {
                    self.expect_running(daemon(router))?;
                    Ok(frr.check_ready(&folder, name).err().map(|error| format!("{error:#}")))
                })?;
                frr.configure(&folder, name)?;
            }
        }
        Ok(())
    }

    /// Kills all of a router's FRR.
    pub fn stop_frr(&self, router: RouterId) -> Result<()> {
        DAEMONS.into_iter().rev().try_for_each(|(_, daemon)| self.stop(daemon(router)))
    }

    /// Waits until every adjacency is up, and no LSP has changed for a while.
    pub(crate) fn wait_for_frr(&self) -> Result<()> {
        let routers = 0..self.topology.routers.len();
        let mut daemons = routers.map(|it| self.frr(it, "isisd")).collect::<Result<Vec<_>>>()?;
        let (mut versions, mut changed) = (Vec::new(), Instant::now());
        wait_for(2 * self.patience(), || {
            std::thread::sleep(Duration::from_millis(100));
            let mut latest = Vec::new();
            for (router, isisd) in daemons.iter_mut().enumerate() {
                let links = self.topology.links.iter().filter(|it| it.routers().contains(&router));
                if isisd.ask("show isis neighbor")?.matches(" Up ").count() < links.count() {
                    changed = Instant::now();
                    return Ok(Some(format!(
                        "{} lacks an IS-IS adjacency",
                        self.topology.routers[router].name
                    )));
                }
                let list = isisd.ask("show isis database")?;
                latest.extend(
                    list.split_whitespace().filter(|it| it.starts_with("0x")).map(String::from),
                );
            }
            if latest != versions {
                (versions, changed) = (latest, Instant::now());
            }
            Ok((changed.elapsed() < CALM).then(|| "IS-IS has not settled".into()))
        })
    }

    fn isis(&self, router: RouterId) -> Result<String> {
        const ON: &str = " ip router isis lab\n ipv6 router isis lab";
        let (topology, control) = (&self.topology, self.manifest.control);
        let entry = &topology.routers[router];
        let name =
            if is_plain(&entry.name) { entry.name.clone() } else { format!("router-{router}") };
        let mut text = format!("hostname {name}\ninterface lo\n{ON}\n isis passive\n");

        let ports =
            topology.links.iter().flat_map(|link| link.ends.iter().map(|end| (link.lan, end)));
        let (ours, mut lans) = (ports.filter(|(_, end)| end.router == router), HashSet::new());
        for (lan, end) in ours.filter(|(lan, _)| lan.is_none_or(|lan| lans.insert(lan))) {
            writeln!(text, "interface {}\n{ON}", end.interface.as_deref().unwrap_or_default())?;
            writeln!(text, " isis metric {}", end.metric.get().min(MOST_METRIC))?;
            writeln!(
                text,
                " isis hello-interval 1\n isis hello-multiplier 30\n no isis hello padding"
            )?;
            if lan.is_none() {
                writeln!(text, " isis network point-to-point")?;
            }
            match control {
                Control::Frr if topology.settings.protect == Protection::Node => {
                    writeln!(text, " isis fast-reroute ti-lfa node-protection link-fallback")?;
                }
                Control::Frr => writeln!(text, " isis fast-reroute ti-lfa")?,
                Control::FrrAlone { .. } => {
                    writeln!(text, " isis bfd\n isis bfd profile fast\n isis fast-reroute lfa")?
                }
                Control::Controller => {}
            }
        }

        writeln!(
            text,
            "router isis lab\n is-type level-2-only\n metric-style wide\n lsp-gen-interval 1"
        )?;
        writeln!(
            text,
            " spf-delay-ietf init-delay 0 short-delay 0 long-delay 0 holddown 0 time-to-learn 0"
        )?;
        writeln!(text, " net 49.0001.0000.0000.{:04x}.00", router + 1)?;
        writeln!(text, " redistribute ipv4 kernel level-2\n redistribute ipv6 kernel level-2")?;
        if entry.no_transit {
            writeln!(text, " set-overload-bit")?;
        }
        if control == Control::Frr {
            self.write_sids(router, &mut text)?;
        }
        Ok(text)
    }

    /// Neighbours mostly get different blocks, as they may in a real network.
    fn write_sids(&self, router: RouterId, text: &mut String) -> Result<()> {
        let first = 16_000 + 10_000 * (router % 8);
        writeln!(
            text,
            " segment-routing on\n segment-routing global-block {first} {}",
            first + BLOCK_SIZE - 1
        )?;
        let hosts = self.topology.hosts.iter().zip(self.topology.host_addresses()).enumerate();
        let hosts = hosts.filter(|(_, (host, _))| host.routers().any(|it| it == router));
        let hosts =
            hosts.map(|(id, (_, own))| (self.topology.routers.len() + id, own.map(|it| it.addr())));
        for (number, addresses) in [(router, Topology::loopbacks(router))].into_iter().chain(hosts)
        {
            for (address, index) in addresses.into_iter().zip(2 * number..) {
                writeln!(text, " segment-routing prefix {} index {index}", IpNet::from(address))?;
            }
        }
        Ok(())
    }
}
