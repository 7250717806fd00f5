//! The flags of an agent that protects the kernel's own forwarding. `doctor` takes them too.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sidestep_agent::{ProbeEntry, Probing, Protecting, RoutingDaemon};
use sidestep_planner::topology::{Probes, Protection};

use crate::bad_request;
use crate::endpoints::parse_listener;
use crate::units::parse_duration;

pub(super) const FRR_DIR: &str = "/var/run/frr";
const BIRD_SOCKET: &str = "/run/bird/bird.ctl";
const MICROLOOP_DELAY: Duration = Duration::from_secs(3);

#[derive(clap::Args, Clone, PartialEq)]
#[command(next_help_heading = "With no controller")]
pub(crate) struct ProtectingArgs {
    /// Protect the kernel's routes by their own other next hops, and by routes of a higher metric
    #[arg(long, group = "source")]
    kernel: bool,
    /// The same, with backups from IS-IS and OSPF in the FRR whose vty sockets are in this folder
    #[arg(long, value_name = "DIR", num_args = 0..=1, default_missing_value = FRR_DIR, group = "source")]
    frr: Option<PathBuf>,
    /// The same, with backups from OSPF in the BIRD that has this control socket
    #[arg(long, value_name = "SOCKET", num_args = 0..=1, default_missing_value = BIRD_SOCKET, group = "source")]
    bird: Option<PathBuf>,
    /// Also take backups from BGP's other paths, which the daemon sends by BMP to this port of loopback or this ADDRESS:PORT
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_listener)]
    bmp: Option<SocketAddr>,
    /// What an IGP's repairs step around: link, node or none [default: link]
    #[arg(long, value_name = "WHAT")]
    protect: Option<Protection>,
    /// The time between two probes, from 200us [default: echoes 1ms in an IGP and 10ms outside; pings and ARP 100ms]
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    probe_interval: Option<Duration>,
    /// How many probes in a row a link may lose [default: 3]
    #[arg(long, value_name = "N", value_parser = parse_multiplier)]
    probe_multiplier: Option<u8>,
    /// How long a repair stays once the IGP knows of the failure, so that the neighbours converge first [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    microloop_delay: Option<Duration>,
    /// Forward in XDP while nothing has failed too, unless that would bypass a firewall, a rule or a qdisc
    #[arg(long)]
    accelerate: bool,
}

pub(super) fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text)?;
    let microseconds = interval.as_micros().try_into().unwrap_or(i64::MAX);
    Probes::new(microseconds, 3).map(|_| interval).map_err(|error| error.to_string())
}

pub(super) fn parse_multiplier(text: &str) -> Result<u8, String> {
    let count = text.parse().map_err(|_| "write a whole number")?;
    Probes::new(1000, count).map(|probes| probes.multiplier).map_err(|error| error.to_string())
}

impl ProtectingArgs {
    /// `entries` are those of the configuration file. Returns `None` if the agent is to have a
    /// controller.
    pub(crate) fn settings(&self, mut entries: Vec<ProbeEntry>) -> Result<Option<Protecting>> {
        let Self { protect, probe_interval: interval, probe_multiplier: multiplier, .. } = *self;
        let frr = self.frr.clone().map(RoutingDaemon::Frr);
        let daemon = frr.or(self.bird.clone().map(RoutingDaemon::Bird));
        if daemon.is_none() && !self.kernel {
            let given = [
                (self.bmp.is_some(), "--bmp"),
                (protect.is_some(), "--protect"),
                (interval.is_some(), "--probe-interval"),
                (multiplier.is_some(), "--probe-multiplier"),
                (self.microloop_delay.is_some(), "--microloop-delay"),
                (self.accelerate, "--accelerate"),
                (!entries.is_empty(), "a section for an interface or a next hop"),
            ];
            let first = given.into_iter().find(|(is_given, _)| *is_given);
            return first.map_or(Ok(None), |(_, what)| {
                Err(bad_request(format!("{what} needs one of --kernel, --frr and --bird")))
            });
        }
        if protect == Some(Protection::Srlg) {
            return Err(bad_request("no daemon's SRLGs are read; pass --protect link or node"));
        }
        entries.push(ProbeEntry { interval, multiplier, ..ProbeEntry::default() });
        Ok(Some(Protecting {
            daemon,
            bmp: self.bmp,
            protect: protect.unwrap_or(Protection::Link),
            probing: Probing::new(entries),
            microloop_delay: self.microloop_delay.unwrap_or(MICROLOOP_DELAY),
            accelerates: self.accelerate,
        }))
    }
}
