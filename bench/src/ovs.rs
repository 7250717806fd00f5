//! The peer for outages: Open vSwitch with a fast-failover group, on its user-space datapath.
//!
//! Two bridges are joined by two links, which run over the same wire program as a lab's do.

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_lab::measure::{Stream, Traffic, Trial};
use sidestep_lab::{Fault, Namespace, find_program};
use sidestep_linux::{End, Netlink};

use sidestep_lab::wire::{attach, load};

use crate::circuit::array;

const HOSTS: [[u8; 4]; 2] = [[10, 0, 0, 1], [10, 0, 0, 2]];
/// The wire's interfaces on the primary link, toward the first bridge and the second.
const PRIMARY: [u32; 2] = [100, 101];
const BACKUP: [u32; 2] = [102, 103];
/// Each bridge's ports, in the order of their OpenFlow numbers.
const PORTS: [[&str; 3]; 2] = [["primary0", "backup0", "host0"], ["primary1", "backup1", "host1"]];

pub(crate) struct Ovs {
    daemons: Vec<Child>,
    switches: Namespace,
    hosts: [Namespace; 2],
    _middle: Namespace,
    wire_netlink: Netlink,
    wires: Mapped<Wire>,
    folder: tempfile::TempDir,
}

impl Drop for Ovs {
    fn drop(&mut self) {
        for daemon in &mut self.daemons {
            _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}

fn end<'a>(name: &'a str, index: u32, namespace: Option<&'a Namespace>) -> End<'a> {
    End { name, index, mac: [2, 0, 0, 0, 9, index as u8], namespace: namespace.map(AsFd::as_fd) }
}

impl Ovs {
    pub(crate) fn start() -> Result<Self> {
        let (switches, middle) = (Namespace::unnamed()?, Namespace::unnamed()?);
        let hosts = [Namespace::unnamed()?, Namespace::unnamed()?];
        let open = |namespace: &Namespace| namespace.run(|| Ok(Netlink::open()?));
        let (netlink, wire_netlink, object) = (
            open(&switches)?,
            open(&middle)?,
            load(aya::EbpfLoader::new().map_max_entries("WIRES", 128))?,
        );
        let wires: Mapped<Wire> = array(&object, "WIRES")?;
        for side in [0, 1] {
            let [primary, backup, host] = PORTS[side];
            let first = 10 + 3 * side as u32;
            for (port, link) in
                [(end(primary, first, None), PRIMARY), (end(backup, first + 1, None), BACKUP)]
            {
                netlink.add_veth([port, end(port.name, link[side], Some(&middle))], 1500, 1)?;
                netlink.set_offloads(port.name, true)?;
                wires[link[side] as usize].exit.set(link[1 - side]);
                attach(&wire_netlink, &object, "wire", link[side])?;
                wire_netlink.set_up(link[side], true)?;
            }
            let own = end("eth0", 2 + side as u32, Some(&hosts[side]));
            netlink.add_veth([end(host, first + 2, None), own], 1500, 1)?;
            netlink.set_offloads(host, false)?;
            (first..first + 3).try_for_each(|index| netlink.set_up(index, true))?;
            let host = open(&hosts[side])?;
            host.set_offloads("eth0", true).and_then(|()| host.set_up(own.index, true))?;
            host.add_address(own.index, ipnet::IpNet::new(HOSTS[side].into(), 24)?, true)?;
            host.add_neighbour(
                own.index,
                HOSTS[1 - side].into(),
                end("", 3 - side as u32, None).mac,
            )?;
        }
        let folder = tempfile::tempdir()?;
        let mut ovs = Self {
            daemons: Vec::new(),
            switches,
            hosts,
            _middle: middle,
            wire_netlink,
            wires,
            folder,
        };
        ovs.start_daemons()?;
        ovs.configure()?;
        Ok(ovs)
    }

    /// Every file and socket of this Open vSwitch is in our own folder.
    fn command(&self, line: &str) -> Result<Command> {
        let mut words = line.split(' ');
        let program = words.next().unwrap_or_default();
        let mut command = Command::new(
            find_program(program).with_context(|| format!("{program} is not installed"))?,
        );
        command.args(words).envs(
            ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"]
                .map(|name| (name, self.folder.path())),
        );
        command.current_dir(self.folder.path());
        Ok(command)
    }

    fn run(&self, line: &str) -> Result<String> {
        let output = self.command(line)?.output()?;
        ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn start_daemons(&mut self) -> Result<()> {
        self.run("ovsdb-tool create conf.db")?;
        for daemon in
            ["ovsdb-server conf.db --remote=punix:db.sock", "ovs-vswitchd --disable-system"]
        {
            let mut command = self.command(daemon)?;
            self.daemons.push(self.switches.run(|| Ok(command.stderr(Stdio::null()).spawn()?))?);
            self.run("ovs-vsctl --retry --timeout=10 --no-wait init")?;
        }
        Ok(())
    }

    fn configure(&self) -> Result<()> {
        for (side, ports) in PORTS.iter().enumerate() {
            let settings = "datapath_type=netdev fail_mode=secure protocols=OpenFlow13";
            self.run(&format!(
                "ovs-vsctl --timeout=20 add-br s{side} -- set bridge s{side} {settings}"
            ))?;
            for (port, number) in ports.iter().zip(1..) {
                self.run(&format!("ovs-vsctl --timeout=20 add-port s{side} {port} -- set interface {port} ofport_request={number}"))?;
            }
            let group =
                "group_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2";
            self.run(&format!("ovs-ofctl -O OpenFlow13 add-group s{side} {group}"))?;
            for flow in [
                "in_port=3,actions=group:1",
                "in_port=1,actions=output:3",
                "in_port=2,actions=output:3",
            ] {
                self.run(&format!("ovs-ofctl -O OpenFlow13 add-flow s{side} {flow}"))?;
            }
        }
        std::thread::sleep(Duration::from_secs(1));
        Ok(())
    }

    fn stream(&self, traffic: &Traffic) -> Result<Stream> {
        Stream::between(self.hosts.each_ref(), HOSTS.map(IpAddr::from), traffic)
    }

    pub(crate) fn cut(&self, traffic: &Traffic, fault: Fault, trials: usize) -> Result<Vec<Trial>> {
        let set_working = |is_working: bool| match fault {
            Fault::Carrier => self.wire_netlink.set_up(PRIMARY[0], is_working),
            _ => {
                PRIMARY.iter().for_each(|&wire| {
                    self.wires[wire as usize].is_silent.set((!is_working).into())
                });
                Ok(())
            }
        };
        let trial = |_| {
            let warm_up = self.stream(traffic)?.run_for(Duration::from_millis(50))?;
            ensure!(warm_up.lost < warm_up.sent, "Open vSwitch carries nothing");
            let trial =
                self.stream(traffic)?.trial(Duration::from_secs(5), || Ok(set_working(false)?));
            set_working(true)?;
            // BFD runs at one packet a second until its session is up again.
            std::thread::sleep(Duration::from_millis(if fault == Fault::Carrier {
                500
            } else {
                3000
            }));
            trial
        };
        (0..trials).map(trial).collect()
    }

    /// Turns BFD on, at the shortest interval in milliseconds that does not flap under the test packets.
    pub(crate) fn tune_bfd(&self, traffic: &Traffic) -> Result<u32> {
        let watched = || PORTS.iter().flat_map(|ports| &ports[..2]);
        let status = || {
            watched()
                .map(|port| {
                    self.run(&format!(
                        "ovs-vsctl get interface {port} bfd_status:flap_count bfd_status:state"
                    ))
                })
                .collect::<Result<Vec<_>>>()
        };
        for interval in [1, 2, 5, 10, 20, 50, 100] {
            for port in watched() {
                self.run(&format!("ovs-vsctl set interface {port} bfd:enable=true bfd:min_tx={interval} bfd:min_rx={interval}"))?;
            }
            std::thread::sleep(Duration::from_secs(3));
            let before = status()?;
            self.stream(traffic)?.run_for(Duration::from_secs(10))?;
            if before.iter().all(|status| status.contains("up")) && status()? == before {
                return Ok(interval);
            }
        }
        anyhow::bail!("Open vSwitch's BFD flaps at every interval")
    }
}
