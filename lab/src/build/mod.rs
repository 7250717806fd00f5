//! Builds a lab.

mod hosts;
mod links;
mod network;
mod options;
mod probes;
mod site;
mod start;
mod static_routes;
mod tunnels;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::ops::Deref;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sidestep_agent::MAX_MTU;
use sidestep_linux::{mount_bpffs, require_root};
use sidestep_planner::ir::{MAX_HITLESS, Plan, RouterRules};
use sidestep_planner::topology::{Impairment, Protection, Topology};
use sidestep_planner::{Planner, read};

pub(crate) use self::hosts::set_host_port;
use self::links::LABEL_ROOM;
pub use self::options::Options;
use crate::addressing::link_address;
use crate::bad_request::bad_request;
use crate::daemons::{bird, switch};
use crate::lab::{LABS, folder_of};
use crate::manifest::Manifest;
use crate::{Control, Frr, Lab, Routing};

/// A lab that is removed when this is dropped.
pub struct Temporary(Lab);

impl Temporary {
    /// Its name is `purpose` and a number. Its daemons end with the calling thread.
    pub fn new(purpose: &str, topology: Topology, options: &Options) -> Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name =
            format!("{purpose}-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        Lab::build(&name, topology, options, true).map(Self)
    }
}

impl Deref for Temporary {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        remove_or_warn(&self.0.name);
    }
}

fn remove_or_warn(name: &str) {
    if let Err(error) = Lab::remove(name) {
        tracing::warn!("{error:#}; run `sidestep lab down {name}`");
    }
}

impl Lab {
    /// Returns once traffic flows. If it fails, nothing is left.
    pub fn up(name: &str, topology: Topology, options: &Options) -> Result<Self> {
        Self::build(name, topology, options, false)
    }

    fn build(
        name: &str,
        mut topology: Topology,
        options: &Options,
        is_temporary: bool,
    ) -> Result<Self> {
        let folder = folder_of(name)?;
        let most = MAX_MTU - LABEL_ROOM;
        if !(1280..=most).contains(&options.mtu) {
            return Err(bad_request(format!("the MTU must be from 1280, for IPv6, to {most}")));
        }
        require_root("a lab")?;
        topology.add_default_hosts();
        options.check(&topology)?;
        let find_frr = || Frr::at_or_find(options.frr_programs.clone());
        let frr = options.runs_frr().then(find_frr).transpose()?;
        if options.runs_frr() || options.control != Control::Controller {
            let settings = &mut topology.settings;
            settings.igp =
                Some(settings.igp != Some(false) && settings.protect != Protection::None);
        } else {
            bird::decide_igp(&mut topology)?;
        }
        switch::check_installed(&topology)?;
        if !options.keeps_default_probes {
            probes::scale(&mut topology);
        }
        let plan = Planner::new(&topology).plan()?;

        create_folder(&folder, name)?;
        let manifest = manifest(options, &plan, frr.as_ref(), is_temporary);
        let mut lab = Self { name: name.into(), folder, manifest, topology };
        fill_in(&mut lab, &plan);
        bring_up(&lab, options).inspect_err(|_| remove_or_warn(name))?;
        Ok(lab)
    }
}

/// Sizes the agents' tables by the plan, with room for it to grow.
fn manifest(options: &Options, plan: &Plan, frr: Option<&Frr>, is_temporary: bool) -> Manifest {
    let most = |count: fn(&RouterRules) -> usize| plan.routers.iter().map(count).max().unwrap_or(0);
    let rules = |router: &RouterRules| {
        let alternatives = router.failover.iter().map(|entry| entry.alternatives.len());
        router.labels.len() + alternatives.sum::<usize>()
    };
    Manifest {
        program: options.program.clone(),
        reconverge: options.reconverge,
        max_hold_down_ms: options.max_hold_down.map(|time| time.as_millis() as u64),
        max_rules: (4 * most(rules)).max(2048),
        fast_prefixes: (4 * most(|router| router.prefixes.len())).max(4096),
        max_hitless: (most(|router| router.hitless.len()) + 4).min(MAX_HITLESS),
        is_temporary,
        control: options.control,
        routing: options.routing,
        tunnels: options.tunnels,
        has_agent_config: options.agent_config.is_some(),
        keeps_default_probes: options.keeps_default_probes,
        igp_is_frr: options.igp_is_frr,
        accelerates: options.accelerates,
        frr_programs: frr.map(|frr| frr.programs().into()),
    }
}

fn create_folder(folder: &Path, name: &str) -> Result<()> {
    fs::create_dir_all(LABS).with_context(|| format!("cannot create {LABS}"))?;
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(bad_request(format!(
            "a lab named {name} exists; remove it with `sidestep lab down {name}`"
        ))),
        created => Ok(created?),
    }
}

/// Writes the lab's interfaces, addresses and sockets into its topology, as an operator would.
fn fill_in(lab: &mut Lab, plan: &Plan) {
    let is_switch: Vec<_> = lab.topology.routers.iter().map(|it| it.switch.is_some()).collect();
    for (id, planned) in plan.links.iter().enumerate() {
        for side in [0, 1] {
            let address = link_address(&lab.topology, id, side).addr();
            let end = &mut lab.topology.links[id].ends[side];
            let port = &plan.routers[end.router].ports[planned.ports[side].index()];
            let number = port.lan().map_or(port.switch_port, |lan| lan.switch_port);
            end.interface = Some(port.interface.clone());
            end.address = Some(address);
            end.switch_port = is_switch[end.router].then_some(number);
        }
    }
    let mut host_ports: Vec<_> = plan
        .routers
        .iter()
        .map(|router| router.ports.iter().filter(|port| port.host.is_some()))
        .collect();
    for host in &mut lab.topology.hosts {
        let mut uplinks = host.uplinks();
        for uplink in &mut uplinks {
            let port = host_ports[uplink.router].next();
            uplink.interface = port.map(|port| port.interface.clone());
            uplink.switch_port = port.filter(|_| is_switch[uplink.router]).map(|it| it.switch_port);
        }
        host.set_uplinks(uplinks);
    }
    for id in 0..lab.topology.routers.len() {
        let (agent, switch) = (lab.agent_address(id).to_string(), lab.switch_address(id));
        let router = &mut lab.topology.routers[id];
        router.agent = Some(agent);
        router.interfaces.clear();
        router.switch.iter_mut().for_each(|device| device.address = Some(switch.clone()));
    }
}

fn bring_up(lab: &Lab, options: &Options) -> Result<()> {
    // Each namespace and each agent's connection takes a descriptor.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

    // Agents save their rules on every change, and /run is not a tmpfs everywhere.
    mount(Some("tmpfs"), &lab.folder, Some("tmpfs"), MsFlags::empty(), Some("mode=0700"))
        .context("cannot mount a tmpfs")?;
    let text = read::to_toml(&lab.topology);
    fs::write(lab.folder.join("built.toml"), &text)?;
    fs::write(lab.topology_file(), &text)?;
    lab.manifest.save(&lab.folder)?;
    lab.write_hosts_file()?;
    mount_bpffs(&lab.folder.join("bpf"))?;
    if let Some(file) = &options.agent_config {
        fs::copy(file, lab.folder.join("agent.toml"))
            .map_err(|error| bad_request(format!("{}: {error}", file.display())))?;
    }
    network::make(lab, options)?;
    if let Some(kind) = options.tunnels {
        tunnels::make(lab, kind, options.mtu)?;
    }
    if lab.routing() == Some(Routing::Static) {
        static_routes::add(lab)?;
    }
    for (id, link) in lab.topology.links.iter().enumerate() {
        if link.impairment != Impairment::default() {
            lab.impair(&[id], link.impairment)?;
        }
    }

    start::start_daemons(lab, options)
}
