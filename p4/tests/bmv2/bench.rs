//! One real switch in a network namespace of its own, with a wire to each of its ports.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType};
use nix::sys::time::TimeVal;
use nix::unistd::Pid;
use sidestep_p4::{CONTROL_PORT, Error, Reason, Report, Switch, port_frame};
use sidestep_planner::interpret::PortState;
use tempfile::TempDir;
use tonic::transport::Endpoint;

use crate::frames::{own_mac, peer_mac};
use crate::skip::skip;

pub(crate) const DEVICE_ID: u64 = 7;
/// Some lie at the edges of bytes and words, where the program's shifts could go wrong.
pub(crate) const PORTS: [u16; 18] =
    [1, 2, 3, 4, 0, 509, 255, 256, 63, 64, 7, 8, 127, 128, 257, 300, 31, 32];
const PATIENCE: Duration = Duration::from_secs(20);
pub(crate) const BMV2: &str = "simple_switch_grpc";

pub(crate) struct Bench {
    process: Child,
    folder: TempDir,
    socket: OwnedFd,
    /// Our end of each port's wire.
    wires: HashMap<u16, LinkAddr>,
    /// What the switch should have counted by now.
    drops: BTreeMap<&'static str, u64>,
}

/// Runs a test on a thread of its own, since that thread leaves the host's network.
pub(crate) fn with_bench(test: impl AsyncFnOnce(&mut Bench) + Send) {
    if Command::new(BMV2).arg("--version").output().is_err() {
        return skip(&[BMV2], BMV2);
    }
    let run = || {
        unshare(CloneFlags::CLONE_NEWNET)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(test(&mut Bench::new()));
        nix::Result::Ok(())
    };
    let ended = std::thread::scope(|scope| scope.spawn(run).join());
    if let Err(error) = ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
        skip(&[BMV2, "root"], &format!("root, for a network namespace ({error})"));
    }
}

pub(crate) fn says_busy(frame: &[u8]) -> bool {
    Report::read(frame).is_some_and(|report| report.reason == Some(Reason::Busy))
}

fn all_ports() -> impl Iterator<Item = u16> {
    PORTS.into_iter().chain([CONTROL_PORT])
}

fn start_switch(folder: &TempDir) -> Child {
    let mut command = Command::new(BMV2);
    command.args(["--no-p4", "--device-id", &DEVICE_ID.to_string()]);
    for port in all_ports() {
        command.args(["-i", &format!("{port}@switch{port}")]);
    }
    command.args(["--", "--grpc-server-addr", &address(folder)]);
    command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

fn address(folder: &TempDir) -> String {
    format!("unix://{}/p4runtime", folder.path().display())
}

impl Bench {
    fn new() -> Self {
        // Otherwise the kernel would send frames of its own. One without IPv6 has no such file.
        let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        let mut ip =
            Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        for port in all_ports() {
            let script = format!(
                "link add switch{port} up type veth peer name test{port}\nlink set test{port} up\n"
            );
            ip.stdin.as_mut().unwrap().write_all(script.as_bytes()).unwrap();
        }
        assert!(ip.wait().unwrap().success());
        // With offloads on, libpcap has room for only 32 frames.
        let netlink = sidestep_linux::Netlink::open().unwrap();
        all_ports().for_each(|port| netlink.set_offloads(&format!("switch{port}"), false).unwrap());

        let wire = |interface: nix::ifaddrs::InterfaceAddress| {
            let port = interface.interface_name.strip_prefix("test")?.parse().ok()?;
            Some((port, *interface.address?.as_link_addr()?))
        };
        let wires = nix::ifaddrs::getifaddrs().unwrap().filter_map(wire).collect();
        let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
        let socket = socket::socket(family, SockType::Raw, flags, SockProtocol::EthAll).unwrap();
        let patience = TimeVal::new(PATIENCE.as_secs() as _, 0);
        socket::setsockopt(&socket, socket::sockopt::ReceiveTimeout, &patience).unwrap();
        socket::setsockopt(&socket, socket::sockopt::RcvBufForce, &(8 << 20)).unwrap();
        let folder = TempDir::new().unwrap();
        Self { process: start_switch(&folder), folder, socket, wires, drops: BTreeMap::new() }
    }

    pub(crate) fn address(&self) -> String {
        address(&self.folder)
    }

    pub(crate) fn stop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub(crate) fn start(&mut self) {
        self.process = start_switch(&self.folder);
        self.drops.clear();
    }

    /// Waits for the switch to listen.
    pub(crate) async fn connect(&self, device_id: u64, election_id: u64) -> Result<Switch, Error> {
        let start = Instant::now();
        loop {
            let channel = Endpoint::from_shared(self.address()).unwrap().connect_lazy();
            match Switch::connect(channel, device_id, election_id).await {
                Err(Error::Unreachable(_)) if start.elapsed() < PATIENCE => {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                result => return result,
            }
        }
    }

    pub(crate) fn send(&self, port: u16, frame: &[u8]) {
        socket::sendto(self.socket.as_raw_fd(), frame, &self.wires[&port], MsgFlags::empty())
            .unwrap();
    }

    /// The switch finds them all waiting, however slowly this thread sends.
    pub(crate) fn send_burst(&self, port: u16, frame: &[u8], count: usize) {
        let switch = Pid::from_raw(self.process.id() as i32);
        kill(switch, Signal::SIGSTOP).unwrap();
        (0..count).for_each(|_| self.send(port, frame));
        kill(switch, Signal::SIGCONT).unwrap();
    }

    /// Includes word that the switch is busy, which any pause of the machine may bring.
    pub(crate) fn try_receive(&self) -> Option<(u16, Vec<u8>)> {
        let mut buffer = [0; 2048];
        loop {
            let (length, from) =
                socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer).ok()?;
            let is_ours = |wire: &LinkAddr| from.is_some_and(|f| f.ifindex() == wire.ifindex());
            if let Some((&port, _)) = self.wires.iter().find(|(_, wire)| is_ours(wire)) {
                return Some((port, buffer[..length].to_vec()));
            }
        }
    }

    /// The next frame that the switch sends, on any port. So a frame that should not have been
    /// sent fails the comparison that follows it.
    #[track_caller]
    pub(crate) fn receive(&self) -> (u16, Vec<u8>) {
        let mut frames = std::iter::from_fn(|| self.try_receive());
        frames.find(|(_, frame)| !says_busy(frame)).expect("the switch sent nothing")
    }

    pub(crate) async fn order(&mut self, switch: &Switch, frames: &[Vec<u8>]) {
        frames.iter().for_each(|frame| self.send(CONTROL_PORT, frame));
        self.wait_for_reports(switch).await;
    }

    pub(crate) fn expect_drop(&mut self, reason: &'static str) {
        *self.drops.entry(reason).or_default() += 1;
    }

    /// Waits until the switch has counted the expected drops, and no others.
    pub(crate) async fn check_drops(&self, switch: &Switch) {
        let start = Instant::now();
        loop {
            let drops = switch.counters().await.unwrap().drops;
            let drops: BTreeMap<_, _> = drops.into_iter().filter(|&(_, count)| count > 0).collect();
            if drops == self.drops || start.elapsed() > PATIENCE {
                return assert_eq!(drops, self.drops);
            }
        }
    }

    /// Reports every port as the agent would, and waits until the switch has heard.
    pub(crate) async fn set_dead(&mut self, switch: &Switch, dead: &[u16]) {
        self.set_ports(switch, dead, &[]).await;
    }

    pub(crate) async fn set_ports(&mut self, switch: &Switch, dead: &[u16], suspect: &[u16]) {
        self.check_drops(switch).await;
        for port in PORTS {
            let state = match port {
                _ if dead.contains(&port) => PortState::Dead,
                _ if suspect.contains(&port) => PortState::Suspect,
                _ => PortState::Up,
            };
            let frame = port_frame(port, state, own_mac(port), peer_mac(port));
            self.send(CONTROL_PORT, &frame);
        }
        self.wait_for_reports(switch).await;
    }

    /// A port's frames are handled in order, and a truncated one is counted.
    pub(crate) async fn wait_for_reports(&mut self, switch: &Switch) {
        self.send(CONTROL_PORT, &port_frame(0, PortState::Dead, [0; 6], [0; 6])[..20]);
        self.expect_drop("truncated");
        self.check_drops(switch).await;
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.stop();
    }
}
