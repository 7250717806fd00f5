//! The peer for outages: Open vSwitch with a fast-failover group, on its user-space datapath.
//!
//! Two bridges are joined by two links, which run over the same wire program as a lab's do.

mod daemons;

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Result;
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_lab::measure::{Stream, Traffic};
use sidestep_lab::wire::{attach, load};
use sidestep_lab::{Fault, Namespace};
use sidestep_linux::{End, Netlink};

pub(crate) use self::daemons::Daemons;
use crate::networks::fair_trials;
use crate::speed::circuit::array;

pub(crate) const NAME: &str = "Open vSwitch in user space";
const HOSTS: [[u8; 4]; 2] = [[10, 0, 0, 1], [10, 0, 0, 2]];
/// The wire's interfaces on the primary link, toward the first bridge and the second.
const PRIMARY: [u32; 2] = [100, 101];
const BACKUP: [u32; 2] = [102, 103];
/// Each bridge's ports, in the order of their OpenFlow numbers.
const PORTS: [[&str; 3]; 2] = [["primary0", "backup0", "host0"], ["primary1", "backup1", "host1"]];

pub(crate) struct Ovs {
    daemons: Daemons,
    _switches: Namespace,
    hosts: [Namespace; 2],
    _middle: Namespace,
    wire_netlink: Netlink,
    wires: Mapped<Wire>,
}

fn end<'a>(name: &'a str, index: u32, namespace: Option<&'a Namespace>) -> End<'a> {
    End { name, index, mac: [2, 0, 0, 0, 9, index as u8], namespace: namespace.map(AsFd::as_fd) }
}

impl Ovs {
    pub(crate) fn start() -> Result<Self> {
        let (switches, middle) = (Namespace::unnamed()?, Namespace::unnamed()?);
        let hosts = [Namespace::unnamed()?, Namespace::unnamed()?];
        let open = |namespace: &Namespace| namespace.run(|| Ok(Netlink::open()?));
        let netlink = open(&switches)?;
        let wire_netlink = open(&middle)?;
        let object = load(aya::EbpfLoader::new().map_max_entries("WIRES", 128))?;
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
        let daemons = Daemons::start(&switches)?;
        let ovs =
            Self { daemons, _switches: switches, hosts, _middle: middle, wire_netlink, wires };
        ovs.configure()?;
        Ok(ovs)
    }

    fn configure(&self) -> Result<()> {
        const GROUP: &str =
            "group_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2";
        const FLOWS: [&str; 3] = [
            "in_port=3,actions=group:1",
            "in_port=1,actions=output:3",
            "in_port=2,actions=output:3",
        ];
        for (bridge, ports) in ["s0", "s1"].into_iter().zip(PORTS) {
            self.daemons.add_bridge(bridge, &ports)?;
            self.daemons.run(&format!("ovs-ofctl -O OpenFlow13 add-group {bridge} {GROUP}"))?;
            self.daemons.add_flows(bridge, &FLOWS)?;
        }
        std::thread::sleep(Duration::from_secs(1));
        Ok(())
    }

    fn stream(&self, traffic: &Traffic) -> Result<Stream> {
        Stream::between(self.hosts.each_ref(), HOSTS.map(IpAddr::from), traffic)
    }

    pub(crate) fn cut(&self, traffic: &Traffic, fault: Fault, trials: usize) -> Result<Vec<f64>> {
        let set_working = |is_working: bool| match fault {
            Fault::Carrier => self.wire_netlink.set_up(PRIMARY[0], is_working),
            _ => {
                PRIMARY.iter().for_each(|&wire| {
                    self.wires[wire as usize].is_silent.set((!is_working).into())
                });
                Ok(())
            }
        };
        let trial = || {
            self.stream(traffic)?.run_for(Duration::from_millis(50))?;
            let trial =
                self.stream(traffic)?.trial(Duration::from_secs(5), || Ok(set_working(false)?));
            set_working(true)?;
            // BFD runs at one packet a second until its session is up again.
            let rest_ms = if fault == Fault::Carrier { 500 } else { 3000 };
            std::thread::sleep(Duration::from_millis(rest_ms));
            trial
        };
        fair_trials(trials, trial)
    }

    /// Turns BFD on, at the shortest interval in milliseconds that does not flap under the test
    /// packets.
    pub(crate) fn tune_bfd(&self, traffic: &Traffic) -> Result<u32> {
        let watched = || PORTS.iter().flat_map(|ports| &ports[..2]);
        let status = || {
            watched()
                .map(|port| {
                    self.daemons.run(&format!(
                        "ovs-vsctl get interface {port} bfd_status:flap_count bfd_status:state"
                    ))
                })
                .collect::<Result<Vec<_>>>()
        };
        for interval in [1, 2, 5, 10, 20, 50, 100] {
            for port in watched() {
                self.daemons.run(&format!("ovs-vsctl set interface {port} bfd:enable=true bfd:min_tx={interval} bfd:min_rx={interval}"))?;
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
