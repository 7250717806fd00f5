//! A lab that exists: its folder, its namespaces, and what kind of lab it is.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};
use sidestep_api::Address;
use sidestep_linux::{Namespace, Netlink, require_root};
use sidestep_planner::read;
use sidestep_planner::topology::{Node, RouterId, Topology};

use crate::bad_request::bad_request;
use crate::manifest::Manifest;
use crate::{Control, Frr, Routing, process};

pub(crate) const LABS: &str = "/run/sidestep/labs";

/// One of a lab's network namespaces.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Node(Node),
    /// The lab's own namespace, which has the wires, the relay and the controller.
    Wires,
}

pub struct Lab {
    pub(crate) name: String,
    pub(crate) folder: PathBuf,
    pub(crate) manifest: Manifest,
    /// The topology as it was built, with every interface and address filled in.
    pub(crate) topology: Topology,
}

pub(crate) fn folder_of(name: &str) -> Result<PathBuf> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !(1..=48).contains(&name.len()) || !is_plain || name.starts_with(['.', '-']) {
        let rule =
            "1 to 48 letters, digits, dashes, underscores and dots, and starts with no dot or dash";
        return Err(bad_request(format!("{name:?} is not a lab's name, which has {rule}")));
    }
    Ok(Path::new(LABS).join(name))
}

impl Lab {
    pub fn open(name: &str) -> Result<Self> {
        let folder = folder_of(name)?;
        require_root("a lab")?;
        if !folder.exists() {
            return Err(bad_request(format!(
                "there is no lab named {name}; `sidestep lab list` shows those that are up"
            )));
        }
        let damaged =
            || format!("lab {name} is not whole; remove it with `sidestep lab down {name}`");
        let manifest = Manifest::load(&folder).with_context(damaged)?;
        let file = folder.join("built.toml");
        let built = read::load(&file.to_string_lossy(), &read::Options::default());
        let topology = built.with_context(damaged)?.topology;
        Ok(Self { name: name.into(), folder, manifest, topology })
    }

    /// Every lab on this machine, whole or not.
    pub fn names() -> Result<Vec<String>> {
        require_root("a lab")?;
        let entries = fs::read_dir(LABS).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        Ok(names)
    }

    /// Removes whatever there is of a lab. Returns false if there was nothing.
    pub fn remove(name: &str) -> Result<bool> {
        let folder = folder_of(name)?;
        require_root("a lab")?;
        if !folder.exists() {
            return Ok(false);
        }
        let entries = fs::read_dir(folder.join("ns")).into_iter().flatten().flatten();
        let namespaces: Vec<_> = entries.map(|entry| entry.path()).collect();
        process::kill_all_in(&namespaces)?;
        for mounted in namespaces.iter().chain([&folder.join("bpf"), &folder]) {
            // This fails if the builder crashed before it made the mount.
            _ = umount2(mounted, MntFlags::MNT_DETACH);
        }
        fs::remove_dir_all(&folder)
            .with_context(|| format!("cannot remove {}", folder.display()))?;
        Ok(true)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The file that the lab's controller reads.
    pub fn topology_file(&self) -> PathBuf {
        self.folder.join("topology.toml")
    }

    pub fn controller_address(&self) -> Address {
        Address::Unix(self.folder.join("controller.sock"))
    }

    pub(crate) fn agent_address(&self, router: RouterId) -> Address {
        Address::Unix(self.router_folder(router).join("agent.sock"))
    }

    /// The P4Runtime server of a router that is a BMv2 switch.
    pub(crate) fn switch_address(&self, router: RouterId) -> String {
        format!("unix://{}", self.router_folder(router).join("switch.sock").display())
    }

    pub(crate) fn router_folder(&self, router: RouterId) -> PathBuf {
        self.folder.join(format!("r{router}"))
    }

    pub(crate) fn namespace_file(&self, place: Place) -> PathBuf {
        self.folder.join("ns").join(match place {
            Place::Node(Node::Router(router)) => format!("r{router}"),
            Place::Node(Node::Host(host)) => format!("h{host}"),
            Place::Wires => "wire".into(),
        })
    }

    pub fn namespace(&self, node: Node) -> Result<Namespace> {
        Namespace::open(&self.namespace_file(Place::Node(node)))
    }

    /// Opens a netlink socket in the node's namespace.
    pub(crate) fn netlink(&self, node: Node) -> Result<Netlink> {
        self.namespace(node)?.run(|| Ok(Netlink::open()?))
    }

    /// Where the kernel's routes come from. It is `None` under a controller.
    pub(crate) fn routing(&self) -> Option<Routing> {
        (self.manifest.control != Control::Controller).then_some(self.manifest.routing)
    }

    pub(crate) fn has_agents(&self) -> bool {
        !matches!(self.manifest.control, Control::Alone { .. })
    }

    pub fn has_igp(&self) -> bool {
        self.topology.settings.igp == Some(true)
    }

    pub fn runs_frr(&self) -> bool {
        match self.routing() {
            None => self.has_igp() && self.manifest.igp_is_frr,
            Some(routing) => routing.needs_frr(),
        }
    }

    pub(crate) fn runs_bird(&self) -> bool {
        match self.routing() {
            None => self.has_igp() && !self.manifest.igp_is_frr,
            Some(routing) => routing == Routing::BirdOspf,
        }
    }

    pub(crate) fn frr_release(&self) -> Result<Frr> {
        Frr::at_or_find(self.manifest.frr_programs.clone())
    }

    /// How long to wait for a daemon. A larger lab gets longer.
    pub(crate) fn patience(&self) -> Duration {
        Duration::from_secs(30) + Duration::from_millis(500) * self.topology.routers.len() as u32
    }
}
