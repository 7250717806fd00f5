//! Interfaces.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoBridge, InfoData, InfoKind, InfoVeth, InfoVrf, InfoVxlan, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage, LinkXdp, State, XdpAttached,
};

use super::Netlink;
use crate::Mac;

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub kind: Kind,
    pub is_ethernet: bool,
    /// It carries bare IP packets to one remote end, as WireGuard, GRE and TUN do.
    pub is_tunnel: bool,
    /// The table of a VRF.
    pub vrf_table: Option<u32>,
    pub mac: Mac,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    /// What a VLAN or a macvlan is on, if that is in this namespace.
    pub parent: Option<u32>,
    /// The bridge, bond or VRF that it belongs to.
    pub master: Option<u32>,
    /// The remote end of a VXLAN tunnel.
    pub remote: Option<std::net::IpAddr>,
    /// The id of its XDP program.
    pub program: Option<(u32, XdpMode)>,
    /// Packets, then bytes.
    pub received: [u64; 2],
    pub sent: [u64; 2],
    /// Frames that it had no room for, in either direction.
    pub dropped: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// It has a device driver of its own: a NIC, real or emulated.
    #[default]
    Device,
    Veth,
    /// TUN or TAP.
    Tun,
    Vlan,
    Macvlan,
    /// As `ip link` names it.
    Other(String),
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Device => "NIC",
            Self::Veth => "veth",
            Self::Tun => "TUN or TAP device",
            Self::Vlan => "VLAN",
            Self::Macvlan => "macvlan",
            Self::Other(name) => name,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    Generic = 1 << 1,
    Driver = 1 << 2,
}

/// One end of a veth pair.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub name: &'a str,
    /// The kernel holds a carrier event back for up to a second if both ends have the same index.
    /// With 0, it picks one.
    pub index: u32,
    pub mac: Mac,
    /// Where it goes, if not into the namespace of the socket.
    pub namespace: Option<BorrowedFd<'a>>,
}

fn about(ifindex: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = ifindex;
    message
}

impl Netlink {
    pub fn interfaces(&self) -> io::Result<Vec<Interface>> {
        self.dump(&Message::GetLink(LinkMessage::default()), read)
    }

    pub fn interface(&self, ifindex: u32) -> io::Result<Option<Interface>> {
        self.get_link(about(ifindex))
    }

    pub fn interface_named(&self, name: &str) -> io::Result<Option<Interface>> {
        let mut message = LinkMessage::default();
        message.attributes.push(LinkAttribute::IfName(name.into()));
        self.get_link(message)
    }

    fn get_link(&self, message: LinkMessage) -> io::Result<Option<Interface>> {
        match self.request(Message::GetLink(message), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            replies => Ok(replies?.pop().and_then(read)),
        }
    }

    pub fn add_veth(&self, ends: [End; 2], mtu: u32, queues: u32) -> io::Result<()> {
        let [mut first, second] = ends.map(|end| {
            let mut message = LinkMessage::default();
            message.header.index = end.index;
            message.attributes = vec![
                LinkAttribute::IfName(end.name.into()),
                LinkAttribute::Address(end.mac.into()),
                LinkAttribute::Mtu(mtu),
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
            ];
            message
                .attributes
                .extend(end.namespace.map(|fd| LinkAttribute::NetNsFd(fd.as_raw_fd())));
            message
        });
        let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(second)));
        first.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]));
        self.request(Message::NewLink(first), NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    /// The bridge has no spanning tree, and floods all multicast.
    pub fn add_bridge(&self, name: &str, ifindex: u32) -> io::Result<()> {
        let mut message = about(ifindex);
        let data = LinkInfo::Data(InfoData::Bridge(vec![InfoBridge::MulticastSnooping(false)]));
        message.attributes = vec![
            LinkAttribute::IfName(name.into()),
            LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bridge), data]),
        ];
        self.request(Message::NewLink(message), NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn set_master(&self, ifindex: u32, master: u32) -> io::Result<()> {
        self.change_link(ifindex, LinkAttribute::Controller(master))
    }

    pub fn delete_interface(&self, ifindex: u32) -> io::Result<()> {
        self.request(Message::DelLink(about(ifindex)), 0).map(drop)
    }

    pub fn set_up(&self, ifindex: u32, up: bool) -> io::Result<()> {
        self.set_flag(ifindex, LinkFlags::Up, up)
    }

    /// Has the kernel send to the interface's own MAC address, and never ask for a neighbour's.
    pub fn set_no_arp(&self, ifindex: u32) -> io::Result<()> {
        self.set_flag(ifindex, LinkFlags::Noarp, true)
    }

    /// Tells routing daemons that the interface has stopped, and at once that it runs again. Its
    /// carrier, its addresses and its traffic are untouched.
    pub fn flap_state(&self, ifindex: u32) -> io::Result<()> {
        self.change_link(ifindex, LinkAttribute::OperState(State::Dormant))?;
        self.change_link(ifindex, LinkAttribute::OperState(State::Up))
    }

    pub fn set_mac(&self, ifindex: u32, mac: Mac) -> io::Result<()> {
        self.change_link(ifindex, LinkAttribute::Address(mac.into()))
    }

    pub(super) fn set_group(&self, ifindex: u32, group: u32) -> io::Result<()> {
        self.change_link(ifindex, LinkAttribute::Group(group))
    }

    pub fn set_mtu(&self, ifindex: u32, mtu: u32) -> io::Result<()> {
        self.change_link(ifindex, LinkAttribute::Mtu(mtu))
    }

    /// Attaches a program, or with `None` detaches one.
    ///
    /// Unlike a BPF link, this lasts as long as the interface does, whatever becomes of us.
    pub fn set_xdp(
        &self,
        ifindex: u32,
        program: Option<BorrowedFd>,
        mode: XdpMode,
        replace: bool,
    ) -> io::Result<()> {
        const ONLY_IF_NONE: u32 = 1;
        let flags = mode as u32 | if replace { 0 } else { ONLY_IF_NONE };
        let xdp = vec![LinkXdp::Fd(program.map_or(-1, |fd| fd.as_raw_fd())), LinkXdp::Flags(flags)];
        self.change_link(ifindex, LinkAttribute::Xdp(xdp))
    }

    fn set_flag(&self, ifindex: u32, flag: LinkFlags, on: bool) -> io::Result<()> {
        let mut message = about(ifindex);
        message.header.change_mask = flag;
        message.header.flags.set(flag, on);
        self.request(Message::SetLink(message), 0).map(drop)
    }

    fn change_link(&self, ifindex: u32, attribute: LinkAttribute) -> io::Result<()> {
        let mut message = about(ifindex);
        message.attributes.push(attribute);
        self.request(Message::SetLink(message), 0).map(drop)
    }
}

fn read(reply: Message) -> Option<Interface> {
    let Message::NewLink(link) = reply else { return None };
    use LinkLayerType::{Ip6gre, Ipgre, Ppp, Rawip, Sit, Tunnel, Tunnel6};
    let has_no_header = [LinkLayerType::None, Ipgre, Ip6gre, Tunnel, Tunnel6, Sit, Ppp, Rawip]
        .contains(&link.header.link_layer_type);
    let mut interface = Interface {
        is_tunnel: has_no_header && link.header.flags.contains(LinkFlags::Pointopoint),
        index: link.header.index,
        is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
        is_up: link.header.flags.contains(LinkFlags::Up),
        has_carrier: link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        ..Interface::default()
    };
    let mut is_parent_elsewhere = false;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Address(bytes) => interface.mac = bytes.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
            LinkAttribute::Link(parent) => interface.parent = Some(parent),
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::Controller(master) => interface.master = Some(master),
            LinkAttribute::Xdp(parts) => interface.program = read_program(&parts),
            LinkAttribute::LinkInfo(parts) => {
                parts.into_iter().for_each(|part| read_kind(part, &mut interface));
            }
            LinkAttribute::Stats64(stats) => {
                interface.received = [stats.rx_packets, stats.rx_bytes];
                interface.sent = [stats.tx_packets, stats.tx_bytes];
                let received = stats.rx_dropped + stats.rx_missed_errors + stats.rx_fifo_errors;
                interface.dropped = received + stats.tx_dropped;
            }
            _ => {}
        }
    }
    if is_parent_elsewhere || !matches!(interface.kind, Kind::Vlan | Kind::Macvlan) {
        interface.parent = None;
    }
    Some(interface)
}

fn read_kind(part: LinkInfo, interface: &mut Interface) {
    match part {
        LinkInfo::Kind(kind) => {
            interface.kind = match kind {
                InfoKind::Veth => Kind::Veth,
                InfoKind::Tun => Kind::Tun,
                InfoKind::Vlan => Kind::Vlan,
                InfoKind::MacVlan => Kind::Macvlan,
                other => Kind::Other(other.to_string()),
            }
        }
        LinkInfo::Data(InfoData::Vrf(settings)) => {
            interface.vrf_table = settings.iter().find_map(|setting| match *setting {
                InfoVrf::TableId(table) => Some(table),
                _ => None,
            });
        }
        LinkInfo::Data(InfoData::Vxlan(settings)) => {
            interface.remote = settings.iter().find_map(|setting| match *setting {
                InfoVxlan::Group(address) => Some(address.into()),
                InfoVxlan::Group6(address) => Some(address.into()),
                _ => None,
            });
        }
        _ => {}
    }
}

fn read_program(parts: &[LinkXdp]) -> Option<(u32, XdpMode)> {
    let is_generic = parts.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
    let mode = if is_generic { XdpMode::Generic } else { XdpMode::Driver };
    parts.iter().find_map(|part| match part {
        LinkXdp::ProgId(id)
        | LinkXdp::DrvProgId(id)
        | LinkXdp::SkbProgId(id)
        | LinkXdp::HwProgId(id) => Some((*id, mode)),
        _ => None,
    })
}
