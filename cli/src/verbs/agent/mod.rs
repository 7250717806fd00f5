mod configured;
mod file;
mod protecting;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sidestep_agent::{Config, RoutingDaemon, Switch};
use sidestep_api::{Address, Tls};

use sidestep_planner::ir::MAX_HITLESS;

pub(crate) use self::configured::Configured;
pub(crate) use self::protecting::ProtectingArgs;
use crate::bad_request;
use crate::bmv2::Bmv2;
use crate::logging::LogArgs;
use crate::units::parse_duration;

pub(crate) const FRR_DIR: &str = "/var/run/frr";
pub(crate) const RUN_DIR: &str = "/run/sidestep/agent";
/// A router that reboots with no controller in reach still needs its rules.
const STATE_DIR: &str = "/var/lib/sidestep";

/// Run one router, which then fails over by itself (needs root)
///
/// Under a controller it forwards by XDP. When it stops, the XDP program goes on forwarding, and the
/// next agent adopts it. With --kernel, --frr or --bird the kernel forwards, and the agent acts only
/// on a dead next hop.
#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Examples:\n  sudo sidestep agent --kernel\n  sudo sidestep agent --frr\n  sudo sidestep agent --listen 192.0.2.1:7470 --tls /etc/sidestep/tls"
)]
pub(crate) struct Args {
    /// These flags as TOML, and probes for single interfaces and next hops. SIGHUP rereads it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also listen here: HOST:PORT, with --tls, or unix:PATH. It always listens on its agent.sock
    #[arg(long, value_name = "ADDRESS")]
    listen: Vec<Address>,
    /// A folder with ca.pem, cert.pem and key.pem, from `sidestep certs`
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
    /// Serve Prometheus metrics, without authentication, on this port of loopback or this ADDRESS:PORT
    #[arg(long, value_name = "PORT", value_parser = parse_listener)]
    metrics: Option<SocketAddr>,
    /// Where to keep the rules and agent.sock [default: /var/lib/sidestep and /run/sidestep/agent]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where to pin the program and its maps [default: bpf, beside agent.sock]
    #[arg(long, value_name = "DIR")]
    pin_dir: Option<PathBuf>,
    /// Room for label rules and failover entries [default: 8192, or 32768 with no controller]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1 << 22))]
    max_rules: Option<u32>,
    /// Room for prefixes; they take memory only when used [default: 1048576, or 4194304 with no controller]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1 << 24))]
    max_prefixes: Option<u32>,
    /// Up to this many prefixes are looked up in a faster index, which takes 192 bytes for each
    #[arg(long, value_name = "N", default_value_t = 1 << 17, value_parser = clap::value_parser!(u32).range(..=1 << 20))]
    fast_prefixes: u32,
    /// Room for hitless policies that start or end here
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=MAX_HITLESS as i64))]
    max_hitless: u32,
    /// The longest that a flapping link is held down
    #[arg(long, value_name = "TIME", default_value = "1500ms", value_parser = parse_duration)]
    max_hold_down: Duration,
    /// Take over interfaces that run another XDP program
    #[arg(long)]
    replace_xdp: bool,
    /// Keep XDP out of the drivers: slower, and right for a driver whose own XDP is faulty
    #[arg(long)]
    generic_xdp: bool,
    /// Have all hosts' packets pass the kernel, and so nftables, conntrack and tcpdump
    #[arg(long)]
    hosts_via_kernel: bool,
    /// Keep host ports in the driver even if the router has a forward or NAT chain, which they then bypass
    #[arg(long, conflicts_with = "hosts_via_kernel")]
    hosts_bypass_firewall: bool,
    /// Tell this BIRD of silent failures, by the file silent.conf that it includes; --bird needs no such file
    #[arg(long, value_name = "PATH")]
    bird_socket: Option<PathBuf>,
    /// Tell the FRR whose vty sockets are in this folder of silent failures; --frr does that too
    #[arg(long, value_name = "DIR", num_args = 0..=1, default_missing_value = FRR_DIR)]
    tell_frr: Option<PathBuf>,
    /// Run this with an interface's name and "up" or "down", whenever a link to a router changes
    #[arg(long, value_name = "PROGRAM")]
    port_hook: Option<PathBuf>,
    /// Watch the ports of a BMv2 switch instead of forwarding; this veth leads to its port 510
    #[arg(long, value_name = "INTERFACE", conflicts_with = "source")]
    bmv2: Option<String>,
    /// Read that switch's counters from its P4Runtime server: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDRESS", requires = "bmv2")]
    p4runtime: Option<Address>,
    /// That switch's device id
    #[arg(long, value_name = "N", default_value_t = 0, requires = "p4runtime")]
    device_id: u64,
    /// If that server uses TLS: a folder with ca.pem, and a client's cert.pem and key.pem
    #[arg(long, value_name = "DIR", requires = "p4runtime")]
    p4runtime_tls: Option<PathBuf>,
    /// Take the programs off, undo every change to the router, forget the rules, and exit
    #[arg(long)]
    detach: bool,
    /// Be the process that removes an agent's standby routes once that agent falls silent
    #[arg(long, hide = true)]
    keep_routes: bool,
    #[command(flatten)]
    pub log: LogArgs,
    #[command(flatten)]
    protecting: ProtectingArgs,
    #[arg(skip)]
    configured: Option<Configured>,
}

/// The agent's flags alone. It takes the global ones too, since they may be typed among its own.
fn command() -> clap::Command {
    let format = clap::Arg::new("format").long("format");
    <Args as clap::Args>::augment_args(clap::Command::new("agent")).arg(format)
}

pub(super) fn parse_listener(text: &str) -> Result<SocketAddr, std::net::AddrParseError> {
    text.parse().map(|port| SocketAddr::from(([127, 0, 0, 1], port))).or_else(|_| text.parse())
}

pub(crate) fn load_tls(folder: Option<&std::path::Path>) -> Result<Option<Tls>> {
    folder.map(Tls::load).transpose().map_err(bad_request)
}

impl Args {
    /// Adds the settings of the configuration file, if there is one.
    pub(crate) fn with_file(self) -> Result<Self> {
        let Some(path) = self.config.clone() else { return Ok(self) };
        let typed = std::env::args_os().skip_while(|word| word != "agent").skip(1).collect();
        let configured = Configured::read(path, typed)?;
        let args = configured.args()?;
        Ok(Self { configured: Some(configured), ..args })
    }

    pub(crate) fn run(self) -> Result<()> {
        if self.keep_routes {
            return sidestep_agent::keep_routes();
        }
        let mut config = Config::new(self.state_dir.clone().unwrap_or_else(|| RUN_DIR.into()));
        config.protecting = match &self.configured {
            Some(configured) => configured.protecting()?,
            None => self.protecting.settings(Vec::new())?,
        };
        config.reload = self.configured.map(Configured::reloader);
        // With no controller, rules from before a reboot would only be stale.
        let (usual_dir, usual_rules, usual_prefixes) = if config.protecting.is_some() {
            (RUN_DIR, 32_768, 1 << 22)
        } else {
            (STATE_DIR, config.max_rules, config.max_prefixes)
        };
        config.state_dir = self.state_dir.unwrap_or_else(|| usual_dir.into());
        config.tell_frr = self.tell_frr;
        match config.protecting.as_ref().and_then(|it| it.daemon.clone()) {
            Some(RoutingDaemon::Frr(folder)) => _ = config.tell_frr.get_or_insert(folder),
            // The file that a BIRD includes for --bird-socket tells it already.
            Some(RoutingDaemon::Bird(socket)) => {
                config.tell_bird = self.bird_socket.is_none().then_some(socket)
            }
            None => {}
        }
        config.tls = load_tls(self.tls.as_deref())?;
        if config.tls.is_none()
            && self.listen.iter().any(|address| matches!(address, Address::Tcp(..)))
        {
            return Err(bad_request(
                "TCP needs mutual TLS: make certificates with `sidestep certs`, and pass --tls",
            ));
        }
        let more: Vec<_> =
            self.listen.into_iter().filter(|address| !config.listen.contains(address)).collect();
        config.listen.extend(more);
        (config.pin_dir, config.metrics) = (self.pin_dir, self.metrics);
        (config.max_rules, config.max_prefixes) =
            (self.max_rules.unwrap_or(usual_rules), self.max_prefixes.unwrap_or(usual_prefixes));
        (config.fast_prefixes, config.max_hitless) = (self.fast_prefixes, self.max_hitless);
        (config.max_hold_down, config.replace_xdp) = (self.max_hold_down, self.replace_xdp);
        (config.generic_xdp, config.hosts_via_kernel) = (self.generic_xdp, self.hosts_via_kernel);
        config.hosts_bypass_firewall = self.hosts_bypass_firewall;
        (config.bird_socket, config.port_hook) = (self.bird_socket, self.port_hook);
        if self.bmv2.is_some() {
            let (p4runtime, device_id) = (self.p4runtime, self.device_id);
            let tls = load_tls(self.p4runtime_tls.as_deref())?;
            config.pipeline = Some(Arc::new(Bmv2 { p4runtime, tls, device_id }));
        }
        config.switch = self.bmv2.map(|control_interface| Switch {
            control_interface,
            control_mac: sidestep_p4::CONTROL_MAC,
            port_frame: sidestep_p4::port_frame,
            expired_frame: sidestep_p4::expired_frame,
        });
        if self.detach { sidestep_agent::detach(config) } else { sidestep_agent::run(config) }
    }
}
