mod capture;
mod impair;
mod traffic;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{
    Control, Daemon, Fault, Lab, Options, Part, Routing, Tunnels, catch_interrupts,
};
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::topology::Topology;

use crate::bad_request;
use crate::input::{Backend, Input};
use crate::output::{Output, Table, row};
use crate::select::{self, Parts};
use crate::units::count;

/// Run a network in namespaces on this machine, and break it (needs root)
#[derive(clap::Args)]
#[command(after_help = "Example:
  sudo sidestep lab up ring:5 --name demo
  sudo sidestep lab fail demo --link R1 R2
  sudo sidestep lab exec demo h1 -- ping -c 3 h2
  sudo sidestep lab down demo")]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Build a lab; returns once traffic flows
    Up {
        /// What later commands call it
        #[arg(long, value_name = "LAB")]
        name: String,
        /// Keep the controller from reacting to failures
        #[arg(long)]
        no_reconverge: bool,
        /// Also wait until the IGP has converged, which takes some seconds more
        #[arg(long)]
        wait_for_igp: bool,
        #[command(flatten)]
        lab: LabArgs,
        #[command(flatten)]
        input: Box<Input>,
    },
    /// Remove everything of a lab; safe to repeat
    Down {
        lab: String,
    },
    /// List the labs on this machine
    List,
    /// Run a command in a host or router, where every node's name resolves
    Exec {
        lab: String,
        node: String,
        #[arg(
            required = true,
            trailing_var_arg = true,
            allow_hyphen_values = true,
            value_name = "CMD"
        )]
        command: Vec<OsString>,
    },
    /// Make links, LANs or routers fail; a link may also be a host's
    Fail {
        lab: String,
        #[command(flatten)]
        parts: Parts,
        #[command(flatten)]
        fault: FaultArgs,
    },
    /// Undo `fail`
    Restore {
        lab: String,
        #[command(flatten)]
        parts: Parts,
    },
    Impair(impair::Args),
    /// Delay the frames of a lab's wires; the lab starts this by itself
    #[command(hide = true)]
    Relay {
        lab: String,
    },
    /// Kill a daemon with SIGKILL
    Stop {
        lab: String,
        #[command(flatten)]
        daemon: DaemonArgs,
    },
    /// Start a daemon again
    Start {
        lab: String,
        #[command(flatten)]
        daemon: DaemonArgs,
    },
    /// Have the controller read the lab's topology file again; `list` shows where that is
    Reload {
        lab: String,
    },
    /// Capture a link's frames, in both directions, until a limit or Ctrl-C
    Capture(capture::Args),
    #[command(visible_alias = "probe")]
    Send(traffic::Send),
    Traffic(traffic::Demands),
}

#[derive(clap::Args)]
pub(crate) struct LabArgs {
    /// What every router forwards with [default: as the file says, or xdp]
    #[arg(long, value_enum)]
    backend: Option<Backend>,
    /// Where the routes come from
    #[arg(long, value_enum, default_value_t)]
    control: ControlArg,
    /// With no controller, have the agents forward in XDP
    #[arg(long)]
    accelerate: bool,
    /// With --control kernel, route through such a tunnel over each link
    #[arg(long, value_enum, value_name = "KIND")]
    tunnels: Option<TunnelsArg>,
    /// Give every agent this configuration file. Its probes, or the agent's defaults, then hold
    #[arg(long, value_name = "FILE")]
    agent_config: Option<PathBuf>,
    /// The IGP under the controller: BIRD's OSPF, or FRR's IS-IS, which converges faster
    #[arg(long, value_enum, default_value_t, conflicts_with = "no_igp")]
    igp: IgpArg,
    /// The hosts' MTU; links between routers have room for labels on top
    #[arg(long, default_value_t = 1500, value_name = "BYTES")]
    mtu: u32,
    /// Make each link drop what exceeds its capacity
    #[arg(long)]
    enforce_capacity: bool,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum ControlArg {
    /// Our controller, with XDP or BMv2
    #[default]
    Controller,
    /// IS-IS in FRR, with segment routing
    Frr,
    /// OSPFv2 with segment routing, and OSPFv3, in FRR
    FrrOspf,
    /// BGP unnumbered in FRR
    FrrBgp,
    /// OSPFv2 and OSPFv3 in BIRD
    Bird,
    /// Static routes: equal-cost ones, and floating ones over loop-free alternates
    Kernel,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum TunnelsArg {
    Gre,
    Wireguard,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum IgpArg {
    #[default]
    Bird,
    Frr,
}

#[derive(clap::Args)]
pub(crate) struct FaultArgs {
    /// Drop frames and leave the carrier up
    #[arg(long)]
    silent: bool,
    /// Like --silent, but only the frames from A to B, or those that router R sends
    #[arg(long)]
    one_way: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct DaemonArgs {
    /// The lab's controller
    #[arg(long)]
    controller: bool,
    /// This router's agent
    #[arg(long, value_name = "R")]
    agent: Option<String>,
    /// This router's BMv2 switch
    #[arg(long, value_name = "R")]
    switch: Option<String>,
    /// This router's FRR
    #[arg(long, value_name = "R")]
    frr: Option<String>,
}

impl LabArgs {
    pub(crate) fn options(&self, topology: &mut Topology) -> Result<Options> {
        self.backend.inspect(|backend| backend.apply(topology));
        let mut options = Options::new(std::env::current_exe()?);
        (options.mtu, options.enforce_capacity) = (self.mtu, self.enforce_capacity);
        options.igp_is_frr = self.igp == IgpArg::Frr;
        let routing = match self.control {
            ControlArg::Controller => None,
            ControlArg::Frr => Some(Routing::IsIs),
            ControlArg::FrrOspf => Some(Routing::FrrOspf),
            ControlArg::FrrBgp => Some(Routing::Bgp),
            ControlArg::Bird => Some(Routing::BirdOspf),
            ControlArg::Kernel => Some(Routing::Static),
        };
        if let Some(routing) = routing {
            (options.control, options.routing) = (Control::Protected, routing);
        } else if self.accelerate {
            return Err(bad_request(
                "--accelerate needs --control frr, or another with no controller",
            ));
        }
        if self.tunnels.is_some() && routing != Some(Routing::Static) {
            return Err(bad_request("--tunnels needs --control kernel"));
        }
        options.tunnels = self.tunnels.map(|kind| match kind {
            TunnelsArg::Gre => Tunnels::Gre,
            TunnelsArg::Wireguard => Tunnels::WireGuard,
        });
        (options.accelerates, options.agent_config) = (self.accelerate, self.agent_config.clone());
        options.keeps_default_probes = self.agent_config.is_some() && routing.is_some();
        Ok(options)
    }
}

impl FaultArgs {
    pub(crate) fn fault(&self) -> Fault {
        match (self.one_way, self.silent) {
            (true, _) => Fault::OneWay,
            (_, true) => Fault::Silent,
            _ => Fault::Carrier,
        }
    }
}

impl DaemonArgs {
    fn frr(&self, lab: &Lab) -> Result<Option<usize>> {
        if self.frr.is_some() && !lab.runs_frr() {
            return Err(bad_request("this lab runs no FRR"));
        }
        self.frr.as_ref().map(|name| select::router(lab.topology(), name)).transpose()
    }

    fn daemon(&self, topology: &Topology) -> Result<Daemon> {
        Ok(match (&self.agent, &self.switch) {
            (Some(name), _) => Daemon::Agent(select::router(topology, name)?),
            (_, Some(name)) => {
                let router = Some(select::router(topology, name)?)
                    .filter(|&id| topology.routers[id].switch.is_some());
                Daemon::Switch(
                    router.ok_or_else(|| {
                        bad_request(format!("router {name:?} is not a BMv2 switch"))
                    })?,
                )
            }
            _ => Daemon::Controller,
        })
    }
}

pub(crate) fn parts(topology: &Topology, named: &Parts) -> Result<Vec<Part>> {
    named.require_some()?;
    let mut parts = Vec::new();
    for [a, b] in named.links.as_chunks().0 {
        if let Some((host, router)) = select::uplink(topology, a, b) {
            parts.push(Part::uplink(topology, host, router));
            continue;
        }
        let (links, from) = (select::links_between(topology, a, b)?, select::router(topology, a)?);
        parts.extend(links.into_iter().map(|link| Part::link(link, from)));
    }
    if !named.exits.is_empty() {
        return Err(bad_request("in a lab, name the exit's link: --link ROUTER HOST"));
    }
    for name in &named.lans {
        let lan = select::lan(topology, name)?;
        parts.push(Part::Lan(lan, RouterIndex::new(topology.members_of(lan)[0].router)));
    }
    parts.extend(
        named
            .checked_ids(topology)?
            .iter()
            .map(|&link| Part::link(link, topology.links[link].ends[0].router)),
    );
    for name in &named.routers {
        parts.push(Part::Router(RouterIndex::new(select::router(topology, name)?)));
    }
    Ok(parts)
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        match self.verb {
            Verb::Up { name, no_reconverge, wait_for_igp, lab, input } => {
                let mut topology = input.topology()?;
                let mut options = lab.options(&mut topology)?;
                (options.reconverge, options.wait_for_igp) = (!no_reconverge, wait_for_igp);
                catch_interrupts()?;
                describe(&Lab::up(&name, topology, &options)?, out)
            }
            Verb::Down { lab } => {
                let message = if Lab::remove(&lab)? { "is removed" } else { "is not up" };
                tracing::info!("Lab {lab} {message}.");
                Ok(())
            }
            Verb::List => list(out),
            Verb::Exec { lab, node, command } => {
                let lab = Lab::open(&lab)?;
                let error = lab
                    .command_in(select::node(lab.topology(), &node)?, &command[0])?
                    .args(&command[1..])
                    .exec();
                Err(error).with_context(|| format!("cannot run {}", command[0].display()))
            }
            Verb::Fail { lab, parts: named, fault } => {
                let lab = Lab::open(&lab)?;
                let parts = parts(lab.topology(), &named)?;
                if fault.fault() != Fault::Carrier
                    && parts.iter().any(|part| matches!(part, Part::Host(_)))
                {
                    return Err(bad_request(
                        "a host with one link has no wire, so that cannot fail silently",
                    ));
                }
                lab.fail(&parts, fault.fault())
            }
            Verb::Restore { lab, parts: named } => {
                let lab = Lab::open(&lab)?;
                lab.restore(&parts(lab.topology(), &named)?)
            }
            Verb::Impair(args) => args.run(),
            Verb::Relay { lab } => Lab::open(&lab)?.relay(),
            Verb::Stop { lab, daemon } => {
                let lab = Lab::open(&lab)?;
                match daemon.frr(&lab)? {
                    Some(router) => lab.stop_frr(router),
                    None => lab.stop(daemon.daemon(lab.topology())?),
                }
            }
            Verb::Start { lab, daemon } => {
                let lab = Lab::open(&lab)?;
                if let Some(router) = daemon.frr(&lab)? {
                    return lab.start_frr(router..=router);
                }
                let daemon = daemon.daemon(lab.topology())?;
                lab.start(daemon)?;
                if let Daemon::Agent(router) = daemon { lab.wait_for_agent(router) } else { Ok(()) }
            }
            Verb::Reload { lab } => Lab::open(&lab)?.reload(),
            Verb::Capture(args) => args.run(out),
            Verb::Send(args) => args.run(out),
            Verb::Traffic(args) => args.run(out),
        }
    }
}

fn describe(lab: &Lab, out: &mut Output) -> Result<()> {
    let topology = lab.topology();
    let hosts = topology.hosts.iter().zip(topology.host_addresses());
    let hosts = hosts.map(|(host, [v4, v6])| {
        let routers: Vec<_> =
            host.routers().map(|router| &*topology.routers[router].name).collect();
        (&host.name, routers, v4.addr(), v6.addr())
    });
    if out.is_json() {
        let hosts = hosts.map(
            |(name, routers, v4, v6)| json!({"name": name, "router": routers[0], "routers": routers, "addresses": [v4, v6]}),
        );
        return out.json(&json!({"name": lab.name(), "topology": lab.topology_file(), "hosts": hosts.collect::<Vec<_>>()}));
    }
    out.say(format!(
        "Lab {} is up: {}, {}.\n",
        lab.name(),
        count(topology.routers.len(), "router"),
        count(topology.links.len(), "link")
    ))?;
    out.table(&Table::new(
        &["Host", "Router", "IPv4", "IPv6"],
        hosts.map(|(name, routers, v4, v6)| row![name, routers.join(", "), v4, v6]),
    ))
}

fn list(out: &mut Output) -> Result<()> {
    let labs = Lab::names()?.into_iter().map(|name| (Lab::open(&name).ok(), name));
    let labs: Vec<_> = labs
        .map(|(lab, name)| {
            (name, lab.map(|lab| (lab.topology().routers.len(), lab.topology_file())))
        })
        .collect();
    if out.is_json() {
        let lab = |(name, whole): &(String, Option<(usize, PathBuf)>)| json!({"name": name, "routers": whole.as_ref().map(|lab| lab.0), "topology": whole.as_ref().map(|lab| &lab.1)});
        return out.json(&json!({"labs": labs.iter().map(lab).collect::<Vec<_>>()}));
    }
    let rows = labs.iter().map(|(name, whole)| match whole {
        Some((routers, file)) => row![name, routers, file.display()],
        None => row![name, "", "not whole; remove it with `sidestep lab down`"],
    });
    out.table(&Table::new(&["Lab", "Routers", "Topology file"], rows))
}
