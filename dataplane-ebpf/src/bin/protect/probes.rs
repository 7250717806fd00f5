//! Notes what tells the agent about its neighbours: answers to its probes, BFD, and link-state updates.

use aya_ebpf::bindings::{__sk_buff, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use sidestep_dataplane_ebpf::frame::{
    BFD_CONTROL_PORT, BFD_ECHO_PORT, ETHERNET_LEN, ICMP, ICMPV6, IPV4, IPV6, LABELLED_PROBE_PORT,
    OSPF, PING_MARK, PROBE_PORT, UDP, bfd_state,
};
use sidestep_dataplane_ebpf::router::{Address, Echo, Event, MAX_PORTS, echo_kind};

use crate::maps::{
    ANY_NEIGHBOUR, ECHOES, NO_PORT, SETTINGS, STATE, count, find_port, first_in_chain, index_of,
    port,
};
use crate::skb::{NEXT, STOLEN, Skb};
use crate::support::{now, opaque};

const ETHERNET: u32 = ETHERNET_LEN as u32;
/// Ethernet, IPv4 without options, UDP and BFD.
pub(crate) const PROBE_LEN: u32 = ETHERNET + 20 + 8 + 24;

/// Whether the packet may be a probe, BFD or OSPF. It rules out nearly all data without a call.
#[inline(always)]
pub(crate) fn is_news_on_ethernet(skb: Skb) -> bool {
    match skb.ether_type() {
        IPV4 => may_be_news::<{ ETHERNET_LEN + 9 }, { ETHERNET_LEN + 20 + 3 }>(skb),
        IPV6 => may_be_news::<{ ETHERNET_LEN + 6 }, { ETHERNET_LEN + 40 + 3 }>(skb),
        _ => false,
    }
}

#[inline(always)]
pub(crate) fn is_news_in_tunnel(skb: Skb) -> bool {
    match skb.ether_type() {
        IPV4 => may_be_news::<9, { 20 + 3 }>(skb),
        IPV6 => may_be_news::<6, { 40 + 3 }>(skb),
        _ => false,
    }
}

/// These are the offsets of the IP protocol, and of the low byte of a destination port.
#[inline(always)]
fn may_be_news<const PROTOCOL: usize, const PORT: usize>(skb: Skb) -> bool {
    const { assert!(BFD_ECHO_PORT == BFD_CONTROL_PORT | 1) };
    match skb.peek::<PROTOCOL>() {
        Some(UDP) => skb.peek::<PORT>().is_none_or(|low| low | 1 == BFD_ECHO_PORT as u8),
        Some(ICMP | ICMPV6 | OSPF) | None => true,
        Some(_) => false,
    }
}

/// An IP header with no options.
struct Header {
    is_ipv6: bool,
    protocol: u8,
    ttl: u8,
    /// The identification, or the low bits of the flow label.
    number: u16,
    is_to_its_source: bool,
    payload: u32,
}

impl Header {
    #[inline(always)]
    fn read(skb: Skb, start: u32) -> Option<Self> {
        let words = skb.read::<[u32; 5]>(start)?;
        let [first, second, third] = [words[0], words[1], words[2]].map(u32::from_be);
        if first >> 28 == 6 {
            let [source, destination] = skb.read::<[[u64; 2]; 2]>(start + 8)?;
            return Some(Self {
                is_ipv6: true,
                protocol: (second >> 8) as u8,
                ttl: second as u8,
                number: first as u16,
                is_to_its_source: source[0] ^ destination[0] | source[1] ^ destination[1] == 0,
                payload: start + 40,
            });
        }
        let is_whole = second & 0x3fff == 0;
        (first >> 24 == 0x45 && is_whole).then_some(Self {
            is_ipv6: false,
            protocol: (third >> 16) as u8,
            ttl: (third >> 24) as u8,
            number: (second >> 16) as u16,
            is_to_its_source: words[3] == words[4],
            payload: start + 20,
        })
    }
}

/// Takes in an answer to a probe of ours, or loops a neighbour's. Any other packet is the kernel's.
///
/// `start` is the offset of the IP header.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn hear_received(ctx: *mut __sk_buff, start: u32) -> i32 {
    received(Skb(ctx), start).unwrap_or(NEXT)
}

#[inline(always)]
fn received(skb: Skb, start: u32) -> Option<i32> {
    const PING_REPLIES: [u32; 2] = [0, 129];
    const ADVERTISEMENT: u32 = 136;
    let header = Header::read(skb, start)?;
    let [first, second, third, fourth] = skb.read::<[u32; 4]>(header.payload)?.map(u32::from_be);
    match header.protocol {
        OSPF => note_if_ospf_update(first),
        _ if !skb.is_for_router() => {}
        UDP if first as u16 == BFD_ECHO_PORT && header.is_to_its_source => {
            return echo(skb, start, &header, (first >> 16) as u16, fourth);
        }
        UDP if first as u16 == BFD_CONTROL_PORT && header.ttl == 255 => {
            let sender = if start == 0 { ANY_NEIGHBOUR } else { skb.macs()?[1] };
            if bfd_state::of(third) == bfd_state::ADMIN_DOWN {
                note_bfd(skb, sender, &header, bfd_state::ADMIN_DOWN);
            }
        }
        ICMP | ICMPV6 if PING_REPLIES.contains(&(first >> 24)) && third == PING_MARK => {
            tell(prober_of(fourth)?, echo_kind::PING, second as u16, BPF_RB_NO_WAKEUP);
            return Some(STOLEN);
        }
        ICMPV6 if first >> 24 == ADVERTISEMENT => {
            let [a, b, c, d] = skb.read::<Address>(header.payload + 8)?;
            opaque(note_address_reply(skb.ifindex(), a ^ b ^ c ^ d).into());
        }
        _ => {}
    }
    None
}

/// The port whose probes have this discriminator. Its low byte is that port's number.
#[inline(always)]
fn prober_of(discriminator: u32) -> Option<u32> {
    let number = discriminator & 0xff;
    (port(STATE.get(0)?, number).discriminator.get() == discriminator).then_some(number)
}

#[inline(always)]
fn echo(
    skb: Skb,
    start: u32,
    header: &Header,
    source_port: u16,
    discriminator: u32,
) -> Option<i32> {
    let state = STATE.get(0)?;
    if let Some(number) = prober_of(discriminator) {
        let is_back_by_its_link = port(state, number).ifindex.get() == skb.ifindex();
        // RFC 9747, section 2: an echo is sent with a TTL of 255, and valid on return only with 254.
        if source_port == PROBE_PORT && header.ttl == 254 && is_back_by_its_link {
            tell(number, echo_kind::ECHO, header.number, BPF_RB_NO_WAKEUP);
            count(Event::ProbeReturned);
        } else if source_port == LABELLED_PROBE_PORT && is_back_by_its_link {
            let echoes = &SETTINGS.get(0)?.labelled_echoes[index_of(number)];
            echoes.set(echoes.get().wrapping_add(1));
        }
        return Some(STOLEN);
    }
    let is_neighbours = source_port == PROBE_PORT && header.ttl == 255;
    (is_neighbours && start == ETHERNET && !header.is_ipv6).then_some(())?;
    let number = find_port(skb.ifindex(), skb.macs()?[1]);
    (number != NO_PORT).then_some(())?;
    // RFC 1141. The header's sum does not change, so neither does the packet's.
    let third = u32::from_be(skb.read(ETHERNET + 8)?);
    let checksum = (third & 0xffff) + 0x100;
    let checksum = (checksum & 0xffff) + (checksum >> 16);
    skb.write(ETHERNET + 8, ((third & 0xffff_0000) - (1 << 24) + checksum).to_be())?;
    count(Event::ProbeLooped);
    skb.leave_by(port(state, number))
}

#[inline(always)]
fn tell(port: u32, kind: u16, number: u16, wakeup: u32) {
    let record = Echo { nanoseconds_since_boot: now(), port, number, kind };
    // If the ring is full, no agent is there to care.
    _ = ECHOES.output::<Echo>(record, wakeup.into());
}

#[inline(always)]
fn note_bfd(skb: Skb, neighbour: u64, header: &Header, state: u16) {
    let number = find_port(skb.ifindex(), neighbour);
    let kind = if header.is_ipv6 { echo_kind::BFD_OVER_IPV6 } else { echo_kind::BFD_OVER_IPV4 };
    if number != NO_PORT {
        tell(
            number,
            kind,
            state,
            if state == bfd_state::UP { BPF_RB_NO_WAKEUP } else { BPF_RB_FORCE_WAKEUP },
        );
    }
}

/// Looks at a packet of the router's own, and leaves it as it is.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn hear_sent(ctx: *mut __sk_buff, start: u32) -> i32 {
    let skb = Skb(ctx);
    let note = || {
        let header = Header::read(skb, start)?;
        let [first, _, third] = skb.read::<[u32; 3]>(header.payload)?.map(u32::from_be);
        if header.protocol == OSPF {
            note_if_ospf_update(first);
        } else if header.protocol == UDP && first as u16 == BFD_CONTROL_PORT {
            let receiver = if start == 0 { ANY_NEIGHBOUR } else { skb.macs()?[0] };
            note_bfd(skb, receiver, &header, bfd_state::of(third));
        }
        Some(())
    };
    opaque(note().is_some().into()) as i32
}

/// Notes an ARP reply, and leaves it to the kernel.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn hear_arp(ctx: *mut __sk_buff) -> i32 {
    const REPLY: [u8; 2] = [0, 2];
    let skb = Skb(ctx);
    if skb.read(ETHERNET + 6) == Some(REPLY)
        && let Some(sender) = skb.read::<u32>(ETHERNET + 14)
    {
        opaque(note_address_reply(skb.ifindex(), sender).into());
    }
    opaque(NEXT as u64) as i32
}

/// Reports an ARP reply or an advertisement for each port whose neighbour has this address. The MAC
/// address is ignored, since it may be new or virtual.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_address_reply(ifindex: u32, folded_address: u32) -> u32 {
    let Some(state) = STATE.get(0) else { return 0 };
    let mut number = first_in_chain(state, ifindex);
    for _ in 0..MAX_PORTS {
        if number >= NO_PORT {
            break;
        }
        number = note_if_at(number, ifindex, folded_address);
    }
    number
}

/// Returns the next port of the chain.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_if_at(number: u32, ifindex: u32, folded_address: u32) -> u32 {
    let (Some(state), Some(settings)) = (STATE.get(0), SETTINGS.get(0)) else { return NO_PORT };
    let port = port(state, number);
    if port.ifindex.get() == ifindex && settings.gateways[index_of(number)].get() == folded_address
    {
        tell(number, echo_kind::ADDRESS, 0, BPF_RB_NO_WAKEUP);
    }
    port.next_on_lan.get().wrapping_sub(1)
}

#[inline(always)]
fn note_update() {
    if let Some(settings) = SETTINGS.get(0) {
        settings.updates_seen.set(settings.updates_seen.get() + 1);
    }
}

/// RFC 2328 and RFC 5340, appendix A.3.1.
#[inline(always)]
fn note_if_ospf_update(first_word: u32) {
    const UPDATE: u8 = 4;
    if (first_word >> 16) as u8 == UPDATE {
        note_update();
    }
}

/// Counts an LSP of IS-IS (ISO 10589, section 9.8), and leaves it to the kernel.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn note_if_lsp(ctx: *mut __sk_buff) -> i32 {
    /// The LLC header of OSI, and the protocol.
    const IS_IS: u32 = 0xfefe_0383;
    /// Of level 1, of level 2, and OpenFabric's of one link (RFC 7356).
    const LSPS: [u32; 3] = [18, 20, 10];
    if let Some([header, rest]) = Skb(ctx).read::<[u32; 2]>(ETHERNET)
        && u32::from_be(header) == IS_IS
        && LSPS.contains(&(u32::from_be(rest) & 0x1f))
    {
        note_update();
    }
    opaque(NEXT as u64) as i32
}
