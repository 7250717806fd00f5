//! Starts a lab's FRR, and waits for its IS-IS.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_agent::Vty;
use sidestep_linux::sysctl;
use sidestep_planner::topology::{Node, RouterId};

use super::{Control, Routing};
use crate::interrupt::wait_for;
use crate::{Daemon, Frr, Lab};

/// In the order in which they start. The others wait seconds to try again if mgmtd or zebra is
/// not there.
const DAEMONS: [(&str, DaemonOf); 7] = [
    ("mgmtd", Daemon::Mgmt),
    ("zebra", Daemon::Zebra),
    ("bfdd", Daemon::Bfd),
    ("isisd", Daemon::Isis),
    ("ospfd", Daemon::Ospf),
    ("ospf6d", Daemon::Ospf6),
    ("bgpd", Daemon::Bgp),
];
/// FRR leaves a second between two versions of an LSP.
const CALM: Duration = Duration::from_millis(1500);

type DaemonOf = fn(RouterId) -> Daemon;

impl Lab {
    /// `None` under a controller.
    pub(crate) fn routing(&self) -> Option<Routing> {
        (self.manifest.control != Control::Controller).then_some(self.manifest.routing)
    }

    pub fn runs_frr(&self) -> bool {
        match self.routing() {
            None => self.has_igp() && self.manifest.igp_is_frr,
            Some(routing) => matches!(routing, Routing::IsIs | Routing::FrrOspf | Routing::Bgp),
        }
    }

    pub(crate) fn runs_bird(&self) -> bool {
        self.routing().map_or(self.has_igp() && !self.runs_frr(), |it| it == Routing::BirdOspf)
    }

    fn frr_daemons(&self) -> Result<Vec<(&'static str, DaemonOf)>> {
        let (has_mgmtd, routing) = (self.frr_release()?.has_mgmtd(), self.manifest.routing);
        let is_wanted = |(name, _): &(&str, DaemonOf)| match *name {
            "mgmtd" => has_mgmtd,
            "bfdd" => matches!(self.manifest.control, Control::Alone { .. }),
            "isisd" => routing == Routing::IsIs,
            "ospfd" | "ospf6d" => routing == Routing::FrrOspf,
            "bgpd" => routing == Routing::Bgp,
            _ => true,
        };
        Ok(DAEMONS.into_iter().filter(is_wanted).collect())
    }

    pub(crate) fn routing_daemons(&self, router: RouterId) -> Result<Vec<Daemon>> {
        if !self.runs_frr() {
            return Ok(Vec::from_iter(self.runs_bird().then_some(Daemon::Bird(router))));
        }
        Ok(self.frr_daemons()?.into_iter().map(|(_, daemon)| daemon(router)).collect())
    }

    pub fn frr(&self, router: RouterId, daemon: &str) -> Result<Vty> {
        Vty::connect(&self.router_folder(router), daemon)
    }

    pub(super) fn write_frr_files(&self, router: RouterId) -> Result<()> {
        for (daemon, _) in self.frr_daemons()? {
            let file = self.router_folder(router).join(format!("{daemon}.conf"));
            std::fs::write(file, self.frr_config(router, daemon)?)?;
        }
        let enable_mpls = || {
            sysctl("mpls/platform_labels", "1048575")?;
            let ends = self.topology.links.iter().flat_map(|link| &link.ends);
            let mut ours = ends.filter(|end| end.router == router).flat_map(|end| &end.interface);
            ours.try_for_each(|name| sysctl(&format!("mpls/conf/{name}/input"), "1"))
        };
        if self.manifest.control == Control::Protected {
            // The agents forward labels whether or not the kernel can.
            _ = self.namespace(Node::Router(router))?.run(enable_mpls);
        }
        Ok(())
    }

    pub(super) fn frr_release(&self) -> Result<Frr> {
        self.manifest.frr_programs.clone().map_or_else(Frr::find, |folder| Ok(Frr::at(folder)))
    }

    pub(crate) fn frr_command(&self, router: RouterId, daemon: &str) -> Result<Command> {
        self.frr_release()?.command(&self.router_folder(router), daemon, &format!("{daemon}.lock"))
    }

    /// Returns once their daemons run, and have their configuration.
    pub fn start_frr(&self, routers: impl Iterator<Item = RouterId> + Clone) -> Result<()> {
        let frr = self.frr_release()?;
        for (name, daemon) in self.frr_daemons()? {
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
}
