//! Notes what tells the agent about its neighbours: probes, address replies and LSPs.

use aya_ebpf::bindings::{__sk_buff, BPF_RB_NO_WAKEUP};
use sidestep_dataplane_ebpf::frame::{
    ARP, BFD_ECHO_PORT, ETHERNET_LEN, ICMPV6, LABELLED_PROBE_PORT, PROBE_PORT, UDP,
};
use sidestep_dataplane_ebpf::router::{Echo, Event};

use crate::maps::{ECHOES, NOWHERE, SETTINGS, STATE, count, find_port, index_of, port};
use crate::skb::{NEXT, STOLEN, Skb};
use crate::support::now;

const IP: u32 = ETHERNET_LEN as u32;
/// Ethernet, IPv4 without options, UDP and BFD.
pub(crate) const PROBE_LEN: u32 = IP + 20 + 8 + 24;

/// False for nearly all other UDP, without a call.
#[inline(always)]
pub(crate) fn may_be_probe(skb: Skb) -> bool {
    skb.peek::<{ ETHERNET_LEN + 20 + 3 }>().is_none_or(|low| low == BFD_ECHO_PORT as u8)
}

/// Loops a neighbour's probe, or reports our own. Any other packet is the kernel's.
///
/// `labels` is the length of what lies before the IP header.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn handle_probe(ctx: *mut __sk_buff, labels: u32) -> i32 {
    probe(Skb(ctx), labels).unwrap_or(NEXT)
}

#[inline(always)]
fn probe(skb: Skb, labels: u32) -> Option<i32> {
    let [first, second, third, source, destination, ports, _, _, discriminator] =
        skb.read::<[u32; 9]>(IP + labels)?.map(u32::from_be);
    let is_echo =
        first >> 24 == 0x45 && (third >> 16) as u8 == UDP && ports as u16 == BFD_ECHO_PORT;
    (is_echo && source == destination).then_some(())?;
    let (state, number) = (STATE.get(0)?, find_port(skb.ifindex(), skb.macs()?[1]));
    (number != NOWHERE).then_some(())?;
    let neighbour = port(state, number);
    let is_ours = discriminator == neighbour.discriminator.get();
    // RFC 9747, section 2: an echo is sent with a TTL of 255, and valid on return only with 254.
    match ((ports >> 16) as u16, third >> 24) {
        (LABELLED_PROBE_PORT, _) if is_ours => {
            let echoes = &SETTINGS.get(0)?.labelled_echoes[index_of(number)];
            echoes.set(echoes.get().wrapping_add(1));
            Some(STOLEN)
        }
        (PROBE_PORT, 254) if is_ours => {
            let record = Echo { nanoseconds_since_boot: now(), port: number, number: second >> 16 };
            // The agent reads the ring whenever it wakes. If it is full, no agent is there to care.
            _ = ECHOES.output::<Echo>(record, BPF_RB_NO_WAKEUP.into());
            count(Event::ProbeReturned);
            Some(STOLEN)
        }
        (PROBE_PORT, 255) if labels == 0 => {
            // RFC 1141. The header's sum does not change, so neither does the packet's.
            let checksum = (third & 0xffff) + 0x100;
            let checksum = (checksum & 0xffff) + (checksum >> 16);
            skb.write(IP + 8, ((third & 0xffff_0000) - (1 << 24) + checksum).to_be())?;
            count(Event::ProbeLooped);
            skb.leave_by(neighbour)
        }
        _ => None,
    }
}

/// Counts an ARP reply or a solicited neighbour advertisement, and leaves it to the kernel.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn note_address_reply(ctx: *mut __sk_buff) -> i32 {
    const ARP_REPLY: [u8; 2] = [0, 2];
    const ADVERTISEMENT: u8 = 136;
    let skb = Skb(ctx);
    let note = || {
        let state = STATE.get(0)?;
        state.impaired_ports.iter().any(|ports| ports.get() != 0).then_some(())?;
        let is_reply = match skb.ether_type() {
            ARP => skb.read(IP + 6) == Some(ARP_REPLY),
            _ => skb.read(IP + 6) == Some(ICMPV6) && skb.read(IP + 40) == Some(ADVERTISEMENT),
        };
        is_reply.then_some(())?;
        let number = find_port(skb.ifindex(), skb.macs()?[1]);
        (number != NOWHERE).then_some(())?;
        let replies = &state.address_replies[index_of(number)];
        replies.set(replies.get().wrapping_add(1));
        Some(())
    };
    crate::support::opaque(note().is_some().into());
    crate::support::opaque(NEXT as u64) as i32
}

/// Counts an LSP of IS-IS (ISO 10589, section 9.8), and leaves it to the kernel.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn note_if_lsp(ctx: *mut __sk_buff) -> i32 {
    /// The LLC header of OSI, and the protocol.
    const IS_IS: u32 = 0xfefe_0383;
    if let (Some([header, rest]), Some(settings)) = (Skb(ctx).read::<[u32; 2]>(IP), SETTINGS.get(0))
        && u32::from_be(header) == IS_IS
        && matches!(u32::from_be(rest) & 0x1f, 18 | 20)
    {
        settings.lsps_seen.set(settings.lsps_seen.get() + 1);
    }
    crate::support::opaque(NEXT as u64) as i32
}
