//! An edge router that runs FRR, with a large table from each of two upstreams.
//!
//! ```text
//!             ,- up1 -- upstream 0, which has the better path to nine prefixes of ten
//! host --- router
//!             `- up2 -- upstream 1
//! ```

mod daemons;
mod speaker;
mod sweep;
mod table;
mod waiting;
mod wiring;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::sys::signal::Signal;
use sidestep_api::Address;
use sidestep_api::agent::{self as api, Empty, Status};

pub use self::daemons::bmp_lines;
use self::daemons::{Process, bfd_config, bgp_config, start_frr};
pub use self::speaker::{Announcement, Speaker, Upstream};
pub use self::sweep::Fate;
use self::sweep::Sweep;
pub use self::table::{address_in, table};
use self::waiting::wait_until;
use self::wiring::{Wiring, shell};
use crate::{Fault, Frr};

pub const BMP_PORT: u16 = 5000;
/// The lengths of AS paths. The second upstream's are always between these two.
pub const SHORT_PATH: u8 = 3;
pub const LONG_PATH: u8 = 5;
const IDLE_FOR: Duration = Duration::from_secs(1);

pub struct Edge {
    pub table: Vec<IpNet>,
    pub speakers: [Speaker; 2],
    agent: Option<Process>,
    /// The router's.
    daemons: Vec<Process>,
    _responders: Vec<Process>,
    wiring: Wiring,
    folder: PathBuf,
}

impl Edge {
    /// With BFD at that many milliseconds, it sends no BMP. Returns once FRR has converged.
    pub fn build(
        frr: &Frr,
        folder: &Path,
        [ipv4, ipv6]: [usize; 2],
        bfd: Option<u32>,
    ) -> Result<Self> {
        let (wiring, table) = (Wiring::build()?, table(ipv4, ipv6));
        let mut responders = Vec::new();
        for (number, upstream) in (1..).zip(&wiring.upstreams).filter(|_| bfd.is_some()) {
            let config = bfd_config(bfd.unwrap_or_default(), Some(format!("10.0.{number}.2")));
            responders.extend(start_frr(
                frr,
                upstream,
                folder.join(format!("up{number}")),
                &[("bfdd", &config)],
            )?);
        }
        let (of_bfd, of_bgp) = (
            bfd.map(|it| bfd_config(it, None)),
            bgp_config(bfd.is_some(), bfd.is_none().then_some(BMP_PORT)),
        );
        let configs: Vec<_> =
            of_bfd.iter().map(|it| ("bfdd", &**it)).chain([("bgpd", &*of_bgp)]).collect();
        let daemons = start_frr(frr, &wiring.router, folder.join("frr"), &configs)?;
        let speaker = |number: u8, length: &dyn Fn(usize) -> u8| {
            let upstream = Upstream {
                asn: 65_000 + u32::from(number),
                router: [10, 0, number, 2].into(),
                own_ipv4: [10, 0, number, 1].into(),
                own_ipv6: Ipv6Addr::new(0xfd00, number.into(), 0, 0, 0, 0, 0, 1),
            };
            let routes =
                table.iter().enumerate().map(|(position, &prefix)| (prefix, length(position)));
            Speaker::start(
                &wiring.upstreams[usize::from(number) - 1],
                upstream,
                BTreeMap::from_iter(routes),
            )
        };
        let first = |position| if prefers_first(position) { SHORT_PATH } else { LONG_PATH };
        let speakers = [speaker(1, &first)?, speaker(2, &|_| SHORT_PATH + 1)?];
        let edge = Self {
            table,
            speakers,
            agent: None,
            daemons,
            _responders: responders,
            wiring,
            folder: folder.into(),
        };
        edge.wait_for_convergence(0).map(|()| edge)
    }

    /// Addresses whose routes are by the first upstream. For each family they are in the first
    /// such prefix, in the last, and in so many others.
    pub fn addresses(&self, others: usize) -> Vec<IpAddr> {
        let is_longest =
            |at: usize| self.table.get(at + 1).is_none_or(|next| !self.table[at].contains(next));
        let fit = (0..self.table.len()).filter(|&at| prefers_first(at) && is_longest(at));
        let fit: Vec<_> = fit.filter_map(|at| self.table[at].hosts().nth(1)).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let pick = |family: &[IpAddr]| {
            let positions =
                (0..others).map(|_| random.usize(..family.len())).chain([0, family.len() - 1]);
            positions.map(|at| family[at]).collect::<Vec<_>>()
        };
        fit.chunk_by(|a, b| a.is_ipv4() == b.is_ipv4()).flat_map(pick).collect()
    }

    /// Runs a script on the router.
    pub fn shell(&self, script: &str) -> Result<String> {
        shell(&self.wiring.router, script)
    }

    /// Until the kernel's routes lead to that upstream, and FRR has nothing left to do.
    pub fn wait_for_convergence(&self, upstream: usize) -> Result<()> {
        let lookups: String = self
            .addresses(0)
            .iter()
            .map(|it| format!("ip route get fibmatch {it} || true\n"))
            .collect();
        let cpu_time = || self.daemons.iter().map(Process::cpu_time).sum::<Result<u64>>();
        wait_until("FRR has converged", || {
            let before = cpu_time()?;
            std::thread::sleep(IDLE_FOR);
            let is_idle = cpu_time()? - before <= 5;
            Ok(is_idle
                && self
                    .shell(&lookups)?
                    .matches(&format!("dev up{} proto bgp", upstream + 1))
                    .count()
                    == 4)
        })
    }

    /// A daemon that is stopped saves no traffic by converging.
    pub fn signal_frr(&self, signal: Signal) -> Result<()> {
        self.daemons.iter().try_for_each(|daemon| daemon.signal(signal))
    }

    /// Returns its process id.
    pub fn start_agent(&mut self, sidestep: &Path, flags: &[&str]) -> Result<u32> {
        let mut command = Command::new(sidestep);
        command.args(["agent", "--bmp", &BMP_PORT.to_string()]).args(flags);
        command.arg("--frr").arg(self.folder.join("frr")).arg("--state-dir").arg(&self.folder);
        self.agent = None;
        let agent =
            Process::start(&self.wiring.router, &mut command, &self.folder.join("agent.log"))?;
        wait_until("the agent answers", || agent.cpu_time().map(|_| self.status().is_ok()))?;
        Ok(self.agent.insert(agent).id())
    }

    pub fn kill_agent(&mut self) {
        self.agent = None;
    }

    pub fn status(&self) -> Result<Status> {
        sidestep_api::block_on(async {
            let mut agent =
                api::connect(&Address::Unix(self.folder.join("agent.sock")), None).await?;
            Ok(agent.get_status(Empty {}).await?.into_inner())
        })
    }

    pub fn protected_count(&self) -> Result<usize> {
        Ok(self.status()?.coverage.context("the agent gives no coverage")?.protected as usize)
    }

    /// Until every prefix has a backup, and every next hop answers.
    pub fn wait_for_protection(&self) -> Result<()> {
        wait_until("all is protected", || {
            let is_up = |port: &api::Port| port.live && port.round_trip_us > 0;
            Ok(self.protected_count()? == self.table.len()
                && self.status()?.ports.iter().all(is_up))
        })
    }

    /// Of the link to the first upstream.
    pub fn cut(&self, fault: Fault) -> Result<()> {
        self.wiring.cut(fault)
    }

    pub fn restore(&self, fault: Fault) -> Result<()> {
        self.wiring.restore(fault)
    }

    /// Sends a packet to each address every `interval`, while `work` runs.
    pub fn sweep(
        &self,
        addresses: &[IpAddr],
        interval: Duration,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<Fate>> {
        let _awake = crate::measure::keep_cpus_awake();
        Sweep::open(&self.wiring.host, &self.wiring.upstreams, addresses)?.during(interval, work)
    }
}

fn prefers_first(position: usize) -> bool {
    position / 8 % 10 != 5
}
