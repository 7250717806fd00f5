//! Builds a lab.

pub(crate) mod bird;
mod frr;
mod frr_config;
mod hosts;
mod links;
mod network;
mod options;
mod static_routes;
mod switch;
mod tunnels;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::ops::Deref;
use std::os::unix::fs::DirBuilderExt;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sidestep_agent::MAX_MTU;
use sidestep_linux::{mount_bpffs, require_root};
use sidestep_planner::ir::{MAX_HITLESS, Plan, RouterRules};
use sidestep_planner::topology::{Impairment, Probes, Protection, Topology};
use sidestep_planner::{Depth, Planner, read};

pub use options::{Control, Options, Routing};
pub(crate) use switch::CONTROL_INTERFACE;
pub use tunnels::Tunnels;

use crate::machine::{cores, is_slow_machine};
use crate::manifest::Manifest;
use crate::{BadRequest, Daemon, Frr, LABS, Lab, folder_of, interrupt};

const LABEL_ROOM: u32 = 4 * Depth::MAX.get() as u32;
/// A small lab keeps the usual probe interval, at a cost of up to a quarter of the machine.
const MOST_PORTS_PER_CORE: usize = 16;
/// A larger one probes this many ports each millisecond, and leaves more for the controller.
const SCALED_PORTS_PER_CORE: usize = 6;
/// How much less often a slow machine probes.
const SLOW_MACHINE: usize = 200;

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
        if !(1280..=MAX_MTU - LABEL_ROOM).contains(&options.mtu) {
            let most = MAX_MTU - LABEL_ROOM;
            return Err(
                BadRequest(format!("the MTU must be from 1280, for IPv6, to {most}")).into()
            );
        }
        require_root("a lab")?;
        topology.add_default_hosts();
        options.check(&topology)?;
        let find_frr = || options.frr_programs.clone().map_or_else(Frr::find, |it| Ok(Frr::at(it)));
        let frr = options.runs_frr().then(find_frr).transpose()?;
        if options.runs_frr() || options.control != Control::Controller {
            let settings = &mut topology.settings;
            settings.igp =
                Some(settings.igp != Some(false) && settings.protect != Protection::None);
        } else {
            bird::decide(&mut topology)?;
        }
        switch::check(&topology)?;
        if !options.keeps_default_probes {
            scale_probes(&mut topology);
        }
        let plan = Planner::new(&topology).plan()?;

        DirBuilder::new()
            .recursive(true)
            .create(LABS)
            .with_context(|| format!("cannot create {LABS}"))?;
        match DirBuilder::new().mode(0o700).create(&folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(BadRequest(format!(
                    "a lab named {name} exists; remove it with `sidestep lab down {name}`"
                ))
                .into());
            }
            other => other?,
        }
        let rules = |router: &RouterRules| {
            router.labels.len()
                + router.failover.iter().map(|entry| entry.alternatives.len()).sum::<usize>()
        };
        let manifest = Manifest {
            program: options.program.clone(),
            reconverge: options.reconverge,
            max_hold_down_ms: options.max_hold_down.map(|most| most.as_millis() as u64),
            max_rules: (4 * plan.routers.iter().map(rules).max().unwrap_or(0)).max(2048),
            fast_prefixes: (4 * plan.routers.iter().map(|it| it.prefixes.len()).max().unwrap_or(0))
                .max(4096),
            max_hitless: (plan.routers.iter().map(|it| it.hitless.len()).max().unwrap_or(0) + 4)
                .min(MAX_HITLESS),
            is_temporary,
            control: options.control,
            routing: options.routing,
            tunnels: options.tunnels,
            has_agent_config: options.agent_config.is_some(),
            keeps_default_probes: options.keeps_default_probes,
            igp_is_frr: options.igp_is_frr,
            accelerates: options.accelerates,
            frr_programs: frr.map(|frr| frr.programs().into()),
        };
        let mut lab = Self { name: name.into(), folder, manifest, topology };
        lab.fill_in(&plan);
        lab.bring_up(options).inspect_err(|_| remove_or_warn(name))?;
        Ok(lab)
    }

    /// Makes the topology one that an operator could have written for these machines.
    fn fill_in(&mut self, plan: &Plan) {
        let is_switch: Vec<_> =
            self.topology.routers.iter().map(|it| it.switch.is_some()).collect();
        for (id, planned) in plan.links.iter().enumerate() {
            for side in [0, 1] {
                let address = links::address(&self.topology, id, side).addr();
                let end = &mut self.topology.links[id].ends[side];
                let port = &plan.routers[end.router].ports[planned.ports[side].index()];
                let number = port.lan().map_or(port.switch_port, |lan| lan.switch_port);
                (end.interface, end.address) = (Some(port.interface.clone()), Some(address));
                end.switch_port = is_switch[end.router].then_some(number);
            }
        }
        let mut host_ports: Vec<_> = plan
            .routers
            .iter()
            .map(|r| r.ports.iter().filter(|port| port.host.is_some()))
            .collect();
        for host in &mut self.topology.hosts {
            let mut uplinks = host.uplinks();
            for uplink in &mut uplinks {
                let port = host_ports[uplink.router].next();
                uplink.interface = port.map(|port| port.interface.clone());
                uplink.switch_port =
                    port.filter(|_| is_switch[uplink.router]).map(|it| it.switch_port);
            }
            host.set_uplinks(uplinks);
        }
        for id in 0..self.topology.routers.len() {
            let (agent, switch) = (self.agent_address(id).to_string(), self.switch_address(id));
            let router = &mut self.topology.routers[id];
            router.agent = Some(agent);
            router.interfaces.clear();
            router.switch.iter_mut().for_each(|device| device.address = Some(switch.clone()));
        }
    }

    fn bring_up(&self, options: &Options) -> Result<()> {
        // Each namespace and each agent's connection takes a descriptor.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

        // Agents save their rules on every change, and /run is not a tmpfs everywhere.
        mount(Some("tmpfs"), &self.folder, Some("tmpfs"), MsFlags::empty(), Some("mode=0700"))
            .context("cannot mount a tmpfs")?;
        let text = read::to_toml(&self.topology);
        fs::write(self.folder.join("built.toml"), &text)?;
        fs::write(self.topology_file(), &text)?;
        self.manifest.save(&self.folder)?;
        self.write_hosts_file()?;
        mount_bpffs(&self.folder.join("bpf"))?;
        if let Some(file) = &options.agent_config {
            fs::copy(file, self.folder.join("agent.toml"))
                .map_err(|error| BadRequest(format!("{}: {error}", file.display())))?;
        }
        self.make_network(options)?;
        options.tunnels.iter().try_for_each(|&kind| self.make_tunnels(kind, options.mtu))?;
        if self.routing() == Some(Routing::Static) {
            self.write_static_routes()?;
        }
        for (id, link) in self.topology.links.iter().enumerate() {
            if link.impairment != Impairment::default() {
                self.impair(&[id], link.impairment)?;
            }
        }

        self.start_daemons(options)
    }

    fn start_routing_daemons(&self) -> Result<()> {
        let routers = 0..self.topology.routers.len();
        if self.runs_frr() {
            return self.start_frr(routers);
        }
        routers.filter(|_| self.runs_bird()).try_for_each(|router| self.start(Daemon::Bird(router)))
    }

    fn start_daemons(&self, options: &Options) -> Result<()> {
        let routers = 0..self.topology.routers.len();
        for router in routers.clone() {
            interrupt::check()?;
            fs::create_dir(self.router_folder(router))?;
            if self.runs_frr() {
                self.write_frr_files(router)?;
            } else if self.runs_bird() {
                self.write_bird_files(router)?;
            }
            if self.topology.routers[router].switch.is_some() {
                self.start(Daemon::Switch(router))?;
            }
            if self.has_agents() {
                self.start(Daemon::Agent(router))?;
            }
        }
        routers.filter(|_| self.has_agents()).try_for_each(|it| self.wait_for_agent(it))?;
        if options.control != Control::Controller {
            self.start_routing_daemons()?;
            self.wait_for_igp()?;
            return self.wait_until_ready();
        }
        self.start(Daemon::Controller)?;
        self.wait_for_plan(|_| true)?;
        self.wait_until_ready()?;
        self.start_routing_daemons()?;
        if self.has_igp() && options.wait_for_igp
            || self.topology.settings.protect == Protection::Igp
        {
            self.wait_for_igp()?;
        }
        Ok(())
    }
}

/// All of a lab's routers share this machine's cores.
fn scale_probes(topology: &mut Topology) {
    let has_switch = topology.routers.iter().any(|router| router.switch.is_some());
    let ports_per_core = (2 * topology.links.len()).div_ceil(cores());
    let for_size = if ports_per_core <= MOST_PORTS_PER_CORE {
        1
    } else {
        ports_per_core.div_ceil(SCALED_PORTS_PER_CORE)
    };
    let for_switches = if has_switch { switch::SLOWDOWN } else { 1 };
    if topology.settings.probes.is_some() {
        return;
    }
    let (scale, why) = if is_slow_machine() {
        (SLOW_MACHINE.max(for_size * for_switches), "this machine is slow, or emulated".into())
    } else {
        let sharing = if has_switch { "BMv2 switches" } else { "routers" };
        let why = format!("{} {sharing} share {} cores", topology.routers.len(), cores());
        (for_size * for_switches, why)
    };
    if scale > 1 {
        let usual = Probes::default();
        topology.settings.probes =
            Probes::new(i64::from(usual.interval_us) * scale as i64, usual.multiplier.into()).ok();
        tracing::info!("Probing each link every {scale} ms, since {why}.");
    }
}
