//! The lab's wire between two routers, and the peers of the speed benchmark.
//!
//! Redirected frames bypass tcpdump, qdiscs and nftables, so loss, capacity and capture
//! happen here. The forwarding program knows nothing of them.

#![cfg_attr(target_arch = "bpf", no_std, feature(asm_experimental_arch))]
#![no_main]

mod support;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, BPF_F_MMAPABLE, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::{bpf_get_prandom_u32, bpf_get_smp_processor_id, bpf_redirect};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, DevMap, PerCpuArray, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use sidestep_dataplane_ebpf::frame::{IPV4, IPV6, MPLS};
use sidestep_dataplane_ebpf::router::{MAX_FRAME, MAX_PORTS};
use sidestep_dataplane_ebpf::wire::{
    BATCH_HEADERS, CIRCUIT_CPUS, CIRCUIT_FRAME, Circuit, Destination, MOST_DESTINATIONS,
    RecordHeader, Wire,
};

use crate::support::{Frame, now, publish};

/// What a limited wire lets through in a burst, as a short queue would.
const BURST_NS: u64 = 20_000_000;

#[repr(C)]
struct Record {
    header: RecordHeader,
    frame: [u8; MAX_FRAME],
}

#[map]
static WIRES: Array<Wire> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static CAPTURED: RingBuf = RingBuf::with_byte_size(4096, 0);

#[map]
static DELAYED: RingBuf = RingBuf::with_byte_size(4096, 0);

#[map]
static RECORD: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);

#[map]
static CIRCUIT: Array<Circuit> = Array::with_max_entries(CIRCUIT_CPUS as u32, BPF_F_MMAPABLE);

/// By the index of the receiving interface.
#[map]
static NEXT: DevMap = DevMap::with_max_entries(32, 0);

#[map]
static DESTINATIONS: Array<Destination> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Where `bare_fork` sends its two copies.
#[map]
static FORK: DevMap = DevMap::with_max_entries(2, 0);

/// Where `lap_twice` sends its two copies.
#[map]
static BOTH: DevMap = DevMap::with_max_entries(2, 0);

#[xdp(frags)]
fn wire(ctx: XdpContext) -> u32 {
    let frame = Frame(ctx.ctx);
    let is_open = |wire: &&Wire| wire.is_silent.get() == 0;
    let mut place = frame.ifindex();
    let Some(mut wire) = WIRES.get(place).filter(is_open) else { return XDP_DROP };
    if wire.next.get() != 0 {
        let Some(head) = frame.at::<8>(0) else { return XDP_DROP };
        place = wire_toward(place, head.get::<_, 0>());
        // The LAN's bridge floods what is for no one member.
        if place == 0 {
            return XDP_PASS;
        }
        let Some(chosen) = WIRES.get(place).filter(is_open) else { return XDP_DROP };
        wire = chosen;
    }
    let length = frame.len(false);
    if is_lost(wire, length) {
        return XDP_DROP;
    }
    if wire.picoseconds_per_byte.get() != 0 && is_data(frame) && !has_room(wire, length) {
        wire.overflowed.set(wire.overflowed.get() + 1);
        return XDP_DROP;
    }
    if wire.is_captured.get() != 0 && copy_out(&CAPTURED, frame, place, length).is_none() {
        wire.uncaptured.set(wire.uncaptured.get() + 1);
    }
    if wire.delay_us.get() | wire.jitter_us.get() != 0 {
        if copy_out(&DELAYED, frame, place, length).is_none() {
            wire.overflowed.set(wire.overflowed.get() + 1);
        }
        return XDP_DROP;
    }
    // SAFETY: the helper takes only integers.
    unsafe { bpf_redirect(wire.exit.get(), 0) as u32 }
}

/// The place of the wire to this address, in the chain that starts at `place`; 0 if there is none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn wire_toward(mut place: u32, mac: u64) -> u32 {
    for _ in 0..MAX_PORTS {
        place = WIRES.get(place).map_or(0, |wire| wire.next.get() as u32);
        if WIRES.get(place).is_none_or(|wire| (wire.destination.get() ^ mac) << 16 == 0)
            || place == 0
        {
            break;
        }
    }
    place
}

#[inline(always)]
fn is_lost(wire: &Wire, length: u32) -> bool {
    let (max_frame, loss) = (wire.max_frame.get(), wire.loss.get());
    // SAFETY: the helper takes no arguments.
    let chance = || u64::from(unsafe { bpf_get_prandom_u32() });
    max_frame != 0 && length > max_frame || loss != 0 && chance() < loss
}

/// Probes, OSPF and the like are not limited: a real link queues network control first.
#[inline(always)]
fn is_data(frame: Frame) -> bool {
    const FIRST_CONTROL_CLASS: u16 = 0xc0;
    let Some(head) = frame.at::<16>(0) else { return false };
    match head.be16::<12>() {
        MPLS => true,
        IPV4 => head.be16::<14>() & 0xff < FIRST_CONTROL_CLASS,
        IPV6 => head.be16::<14>() >> 4 & 0xff < FIRST_CONTROL_CLASS,
        _ => false,
    }
}

#[inline(always)]
fn has_room(wire: &Wire, bytes: u32) -> bool {
    let now = now();
    let busy_until = wire.busy_until.get().max(now);
    let has_room = busy_until - now <= BURST_NS;
    if has_room {
        wire.busy_until.set(busy_until + u64::from(bytes) * wire.picoseconds_per_byte.get() / 1000);
    }
    has_room
}

#[inline(always)]
fn copy_out(ring: &RingBuf, frame: Frame, wire: u32, length: u32) -> Option<()> {
    // SAFETY: the value belongs to this CPU, on which XDP runs to its end.
    let record = unsafe { &mut *RECORD.get_ptr_mut(0)? };
    let is_data = is_data(frame).into();
    record.header = RecordHeader { nanoseconds_since_boot: now(), wire, is_data };
    let length = frame.copy_to(&mut record.frame, 0, length)?;
    // The ring's readers poll it on a timer, which costs less than a wake-up for each frame.
    publish(ring, record, size_of::<RecordHeader>() + length, BPF_RB_NO_WAKEUP).then_some(())
}

/// Sends on a frame that the relay has held.
#[xdp(frags)]
fn unpack(ctx: XdpContext) -> u32 {
    let frame = Frame(ctx.ctx);
    let Some(exit) = frame.at::<4>(0).map(|head| head.get::<u32, 0>()) else { return XDP_DROP };
    if !frame.move_head(BATCH_HEADERS as i32) {
        return XDP_DROP;
    }
    // SAFETY: the helper takes only integers.
    unsafe { bpf_redirect(exit, 0) as u32 }
}

/// Makes a veth poll, so that it takes redirected frames, where GRO would merge them.
#[xdp(frags)]
fn pass(_: XdpContext) -> u32 {
    XDP_PASS
}

/// The least that a tc program can do.
#[classifier]
fn bare_hook(_: TcContext) -> i32 {
    const NEXT: i32 = -1;
    NEXT
}

/// The least that an XDP router can do.
#[xdp]
fn bare(ctx: XdpContext) -> u32 {
    send_on(Frame(ctx.ctx))
}

/// The least that pushes or pops a label.
#[xdp]
fn bare_resize(ctx: XdpContext) -> u32 {
    Frame(ctx.ctx).move_head(-4);
    send_on(Frame(ctx.ctx))
}

/// The least that starts two copies.
#[xdp]
fn bare_fork(ctx: XdpContext) -> u32 {
    Frame(ctx.ctx).move_head(-4);
    FORK.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn send_on(frame: Frame) -> u32 {
    NEXT.redirect(frame.ifindex(), 0).unwrap_or(XDP_DROP)
}

/// Ends the copy that the benchmark's circuit does not need.
#[xdp]
fn sink(_: XdpContext) -> u32 {
    XDP_DROP
}

/// Closes the benchmark's circuit.
#[xdp]
fn lap(ctx: XdpContext) -> u32 {
    let frame = Frame(ctx.ctx);
    start_lap(frame).and_then(|()| NEXT.redirect(frame.ifindex(), 0).ok()).unwrap_or(XDP_DROP)
}

/// The same, for a hop that gets each packet twice.
#[xdp]
fn lap_twice(ctx: XdpContext) -> u32 {
    let broadcast = |()| BOTH.redirect(0, BPF_F_BROADCAST.into()).ok();
    start_lap(Frame(ctx.ctx)).and_then(broadcast).unwrap_or(XDP_DROP)
}

/// Undoes what the hop under test did to a frame, and counts a lap.
#[inline(always)]
fn start_lap(frame: Frame) -> Option<()> {
    // SAFETY: the helper takes no arguments.
    let circuit = CIRCUIT.get(unsafe { bpf_get_smp_processor_id() })?;
    let laps_left = circuit.laps_left.get().checked_sub(1)?;
    circuit.laps_left.set(laps_left);
    frame.move_head(frame.linear_len() as i32 - CIRCUIT_FRAME as i32);
    for (index, word) in circuit.frame.iter().enumerate() {
        frame.at::<8>(8 * index)?.set::<_, 0>(word.get());
    }
    let change =
        (laps_left.wrapping_mul(circuit.multiplier.get()) >> 32) as u32 & circuit.mask.get();
    let word = frame.at::<4>(circuit.offset.get() as usize % CIRCUIT_FRAME)?;
    let old = word.get::<u32, 0>();
    let mut new = old ^ change.to_be();
    if circuit.takes_listed.get() != 0 {
        let [first, second] = DESTINATIONS.get(laps_left as u32 % MOST_DESTINATIONS)?.0;
        new = first;
        if circuit.checksum_offset.get() == 0 {
            frame.at::<8>(circuit.offset.get() as usize % CIRCUIT_FRAME)?.set::<_, 4>(second);
        }
    }
    word.set::<_, 0>(new);
    if let offset @ 1.. = circuit.checksum_offset.get() {
        // RFC 1624, equation 3.
        let checksum = frame.at::<2>(offset as usize % CIRCUIT_FRAME)?;
        let sum = u64::from(!checksum.get::<u16, 0>()) + u64::from(!old) + u64::from(new);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        checksum.set::<u16, 0>(!((sum + (sum >> 16)) as u16));
    }
    Some(())
}
