//! Networks of namespaces on one machine: real agents, a real controller, and wires that can fail.
//!
//! All of a lab is in one folder, and all its processes are in its namespaces. That is what lets
//! [`Lab::remove`] clear up after any crash.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]

mod build;
mod capture;
mod convergence;
mod events;
mod exec;
mod faults;
mod frr;
pub mod internet;
mod interrupt;
mod machine;
mod manifest;
pub mod measure;
mod paths;
mod process;
mod relay;
mod routers;
pub mod wire;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};
use sidestep_api::Address;
pub use sidestep_linux::Namespace;
use sidestep_linux::require_root;
use sidestep_planner::read;
use sidestep_planner::topology::{Node, RouterId, Topology};

pub use build::{Control, Options, Routing, Temporary, Tunnels};
pub use events::Events;
pub use faults::{Fault, Part};
pub use frr::Frr;
pub use interrupt::{catch_interrupts, is_interrupted};
pub use machine::is_slow_machine;
pub use process::{Daemon, find_program};

use self::manifest::Manifest;

const LABS: &str = "/run/sidestep/labs";

/// A request that makes no sense, as opposed to one that failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadRequest(pub String);

pub struct Lab {
    name: String,
    folder: PathBuf,
    manifest: Manifest,
    /// As it was built, with every interface and address filled in.
    topology: Topology,
}

fn folder_of(name: &str) -> Result<PathBuf> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !(1..=48).contains(&name.len())
        || !name.chars().all(is_plain)
        || name.starts_with(['.', '-'])
    {
        let rule =
            "1 to 48 letters, digits, dashes, underscores and dots, and starts with no dot or dash";
        return Err(BadRequest(format!("{name:?} is not a lab's name, which has {rule}")).into());
    }
    Ok(Path::new(LABS).join(name))
}

impl Lab {
    pub fn open(name: &str) -> Result<Self> {
        let folder = folder_of(name)?;
        require_root("a lab")?;
        if !folder.exists() {
            return Err(BadRequest(format!(
                "there is no lab named {name}; `sidestep lab list` shows those that are up"
            ))
            .into());
        }
        let damaged =
            || format!("lab {name} is not whole; remove it with `sidestep lab down {name}`");
        let manifest = Manifest::load(&folder).with_context(damaged)?;
        let built = folder.join("built.toml");
        let topology = read::load(&built.to_string_lossy(), &read::Options::default())
            .with_context(damaged)?
            .topology;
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

    /// Removes whatever there is of a lab. False if there was nothing.
    pub fn remove(name: &str) -> Result<bool> {
        let folder = folder_of(name)?;
        require_root("a lab")?;
        if !folder.exists() {
            return Ok(false);
        }
        let namespaces: Vec<_> = fs::read_dir(folder.join("ns"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .collect();
        process::kill_all_in(&namespaces)?;
        for mounted in namespaces.iter().chain([&folder.join("bpf"), &folder]) {
            // It fails where a crash came before the mount.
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

    fn agent_address(&self, router: RouterId) -> Address {
        Address::Unix(self.router_folder(router).join("agent.sock"))
    }

    pub fn namespace(&self, node: Node) -> Result<Namespace> {
        Namespace::open(&self.namespace_file(Some(node)))
    }

    /// A router, host or link of `wanted` that the lab lacks.
    fn first_not_built(&self, wanted: &Topology) -> Option<String> {
        let wiring = |topology: &Topology| {
            let name = |router: RouterId| &topology.routers[router].name;
            let routers = topology.routers.iter().map(|router| format!("router {:?}", router.name));
            let hosts = topology.hosts.iter().flat_map(|host| {
                host.routers().map(|at| format!("host {:?} at {:?}", host.name, name(at)))
            });
            let links = topology.links.iter().map(|link| {
                let mut ends = link.ends.each_ref().map(|end| {
                    format!(
                        "{:?} ({})",
                        name(end.router),
                        end.interface.as_deref().unwrap_or("no interface")
                    )
                });
                ends.sort();
                format!("the link between {}", ends.join(" and "))
            });
            routers.chain(hosts).chain(links).collect::<Vec<_>>()
        };
        let built = wiring(&self.topology);
        wiring(wanted).into_iter().find(|part| !built.contains(part))
    }

    fn router_folder(&self, router: RouterId) -> PathBuf {
        self.folder.join(format!("r{router}"))
    }

    /// With no node, that of the wires and the controller.
    fn namespace_file(&self, node: Option<Node>) -> PathBuf {
        self.folder.join("ns").join(match node {
            Some(Node::Router(router)) => format!("r{router}"),
            Some(Node::Host(host)) => format!("h{host}"),
            None => "wire".into(),
        })
    }
}
