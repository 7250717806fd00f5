mod capture;
mod daemons;
mod faults;
mod impair;
mod options;
mod traffic;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{Fault, Lab, Part, catch_interrupts};

use self::daemons::DaemonArgs;
pub(crate) use self::faults::{FaultArgs, parts};
pub(crate) use self::options::LabArgs;
pub(crate) use self::traffic::{TrafficArgs, usual_traffic};
use crate::bad_request;
use crate::input::Input;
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

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        match self.verb {
            Verb::Up { name, no_reconverge, wait_for_igp, lab, input } => {
                let mut topology = input.topology()?;
                let mut options = lab.options(&mut topology)?;
                options.reconverge = !no_reconverge;
                options.wait_for_igp = wait_for_igp;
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
                let node = select::node(lab.topology(), &node)?;
                let error = lab.command_in(node, &command[0])?.args(&command[1..]).exec();
                Err(error).with_context(|| format!("cannot run {}", command[0].display()))
            }
            Verb::Fail { lab, parts: named, fault } => {
                let lab = Lab::open(&lab)?;
                let parts = parts(lab.topology(), &named)?;
                let has_host = parts.iter().any(|part| matches!(part, Part::Host(_)));
                if has_host && fault.fault() != Fault::Carrier {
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
            Verb::Stop { lab, daemon } => daemon.stop(&Lab::open(&lab)?),
            Verb::Start { lab, daemon } => daemon.start(&Lab::open(&lab)?),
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
        let hosts = hosts.map(|(name, routers, v4, v6)| {
json!({"name": name, "router": routers[0], "routers": routers, "addresses": [v4, v6]})
});
        let (name, file, hosts) = (lab.name(), lab.topology_file(), Vec::from_iter(hosts));
        return out.json(&json!({"name": name, "topology": file, "hosts": hosts}));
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
    // A lab that is not whole cannot be opened, but is still listed.
    let labs = Lab::names()?.into_iter().map(|name| (Lab::open(&name).ok(), name));
    if out.is_json() {
        let labs = labs.map(|(lab, name)| {
            let routers = lab.as_ref().map(|lab| lab.topology().routers.len());
            let file = lab.map(|lab| lab.topology_file());
            json!({"name": name, "routers": routers, "topology": file})
        });
        return out.json(&json!({"labs": labs.collect::<Vec<_>>()}));
    }
    let rows = labs.map(|(lab, name)| match lab {
        Some(lab) => row![name, lab.topology().routers.len(), lab.topology_file().display()],
        None => row![name, "", "not whole; remove it with `sidestep lab down`"],
    });
    out.table(&Table::new(&["Lab", "Routers", "Topology file"], rows))
}
