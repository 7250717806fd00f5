//! Three routers on direct veths, set up as the deployment page says and with no lab.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;
use sidestep_lab::Namespace;

use crate::Bench;

const TOPOLOGY: &str = include_str!("../../examples/triangle.toml");
const MACHINES: [&str; 5] = ["a", "b", "c", "ha", "hb"];
pub(crate) const ROUTERS: [&str; 3] = ["a", "b", "c"];
pub(crate) const FAR_HOST: &str = "10.20.0.2";

/// `$HOSTS` joins a router's interface `lan` to its host's `eth0`.
const BUILD: &str = r#"
    for n in a b c ha hb; do ip netns add $P$n; ip -n $P$n link set lo up; done
    index=100
    veth() {
        index=$((index + 2))
        ip link add $2 netns $P$1 index $index type veth peer name $4 netns $P$3 index $((index + 1))
        ip -n $P$1 link set $2 up; ip -n $P$3 link set $4 up
    }
    end() { ip -n $P$1 link set to-$2 mtu 1564; ip -n $P$1 address add 10.1.0.$3/31 dev to-$2; }
    link() { veth $1 to-$2 $2 to-$1; end $1 $2 $3; end $2 $1 $(($3 + 1)); }
    site() {
        router=$1 host=h$1
        eval "$HOSTS"
        ip -n $P$router address add 10.$2.0.1/24 dev lan
        ip -n $P$host address add 10.$2.0.2/24 dev eth0
        ip -n $P$host route add default via 10.$2.0.1
    }
    link a b 0; link a c 2; link b c 4; site a 10; site b 20
    for n in a b c; do ip netns exec $P$n sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'; done
"#;

pub(crate) const OFFLOADS: &str = "veth $router lan $host eth0";
/// A veth whose host has its offloads set for XDP.
pub(crate) const PLAIN_PORT: &str =
    "veth $router lan $host eth0; ip netns exec $P$host ethtool -K eth0 tx off gro on";

pub(crate) struct Triangle<'a> {
    sidestep: &'a Path,
    prefix: String,
    folder: tempfile::TempDir,
    daemons: Vec<Child>,
}

impl<'a> Triangle<'a> {
    /// Returns once the hosts can talk.
    pub(crate) fn build(bench: &'a Bench, hosts: &str) -> Result<Self> {
        Self::wire(bench, hosts)?.with_sidestep(1)
    }

    /// The machines, with nothing that forwards between them.
    pub(crate) fn wire(bench: &'a Bench, hosts: &str) -> Result<Self> {
        let prefix = format!("sidestep-bench-{}-", std::process::id());
        let (folder, daemons) = (tempfile::tempdir()?, Vec::new());
        let triangle = Self { sidestep: &bench.sidestep, prefix, folder, daemons };
        triangle.run(&format!("HOSTS='{hosts}'\n{BUILD}"))?;
        Ok(triangle)
    }

    /// In the script, a machine's namespace is `$P` and its name.
    pub(crate) fn run(&self, script: &str) -> Result<()> {
        let ran = Command::new("sh").args(["-ec", script]).env("P", &self.prefix).output()?;
        ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        Ok(())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn namespace(&self, machine: &str) -> Result<Namespace> {
        Namespace::open(&Path::new("/run/netns").join(format!("{}{machine}", self.prefix)))
    }

    /// `metric` is that of the link from `a` to `b`.
    pub(crate) fn with_sidestep(mut self, metric: u32) -> Result<Self> {
        let mut topology =
            TOPOLOGY.replacen("[[link]]", &format!("[[link]]\nmetric = {metric}"), 1);
        for (last, router) in (1..).zip(ROUTERS) {
            topology = topology
                .replace(&format!("10.99.0.{last}:7470"), &format!("unix:{router}/agent.sock"));
            self.start(router, &["agent", "--state-dir", router])?;
        }
        std::fs::write(self.folder.path().join("network.toml"), topology)?;
        self.start("c", &["controller", "network.toml"])?;
        let started = Instant::now();
        while !self.is_up() {
            ensure!(started.elapsed().as_secs() < 30, "the triangle does not come up");
            std::thread::sleep(Duration::from_millis(100));
        }
        // Each agent sees by now that its neighbours take redirects.
        std::thread::sleep(Duration::from_secs(1));
        Ok(self)
    }

    pub(crate) fn command(&self, machine: &str, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("{}{machine}", self.prefix)]).arg(program.as_ref());
        command.current_dir(self.folder.path());
        command
    }

    /// Every router's ports, as `show ports` has them.
    pub(crate) fn ports(&self) -> Result<Vec<Value>> {
        let mut show = self.command("c", self.sidestep);
        let shown =
            show.args(["show", "ports", "--topology", "network.toml", "--format=json"]).output()?;
        let shown: Value = serde_json::from_slice(&shown.stdout)?;
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        Ok(list(&shown["routers"]).iter().flat_map(|router| list(&router["ports"])).collect())
    }

    fn is_up(&self) -> bool {
        let are_live =
            |ports: Vec<Value>| ports.len() == 8 && ports.iter().all(|port| port["live"] == true);
        let ping = || self.command("ha", "ping").args(["-c1", "-W1", FAR_HOST]).output();
        self.ports().is_ok_and(are_live) && ping().is_ok_and(|ping| ping.status.success())
    }

    pub(crate) fn start(&mut self, machine: &str, arguments: &[&str]) -> Result<()> {
        let daemon =
            self.command(machine, self.sidestep).args(arguments).stderr(Stdio::null()).spawn()?;
        self.keep(daemon);
        Ok(())
    }

    /// The daemon is killed when the triangle is dropped.
    pub(crate) fn keep(&mut self, daemon: Child) {
        self.daemons.push(daemon);
    }

    pub(crate) fn daemon_count(&self) -> usize {
        self.daemons.len()
    }

    /// Kills every daemon but the first `count` that were started.
    pub(crate) fn stop_all_but(&mut self, count: usize) {
        for mut daemon in self.daemons.drain(count..) {
            _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}

impl Drop for Triangle<'_> {
    fn drop(&mut self) {
        self.stop_all_but(0);
        for machine in MACHINES {
            _ = Command::new("ip")
                .args(["netns", "delete", &format!("{}{machine}", self.prefix)])
                .output();
        }
    }
}
