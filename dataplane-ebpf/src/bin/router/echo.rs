//! Unaffiliated BFD echo (RFC 9747): loops the neighbour's probes, and reports our own.

use aya_ebpf::bindings::{BPF_RB_NO_WAKEUP, xdp_md};
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, IPV4};
use sidestep_dataplane_ebpf::router::{Echo, Event, MAX_PORTS, echo_kind, liveness};

use crate::job::Job;
use crate::maps::{ECHOES, STATE};
use crate::send::{leave_with_care, needs_relay, set_ethernet, set_ip_ttl};
use crate::support::now;
use crate::tap::note_departure;
use crate::verdict::Verdict;

const IDENTIFICATION: usize = ETHERNET_LEN + 4;
/// After Ethernet, IPv4 without options, and UDP.
const CONTROL: usize = ETHERNET_LEN + 20 + 8;
const MY_DISCRIMINATOR: usize = CONTROL + 4;
const PROBE_LEN: usize = CONTROL + 24;
/// RFC 5880, section 4.1: version 1, no diagnostic, and the state Up.
const ALL_IS_WELL: u16 = 0x20c0;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn echo_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(Verdict::ABORTED, |mut job| handle_echo(&mut job)).0
}

/// Counts one more round of silence on a port, and has traffic avoid it after too many.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn count_silence(number: u32) -> u32 {
    let Some(state) = STATE.get(0) else { return 0 };
    let port = &state.ports[number as usize % MAX_PORTS];
    match port.silence.get() {
        0 => {}
        rounds if rounds > port.patience.get() => port.liveness.set_second_byte(1),
        rounds => port.silence.set(rounds + 1),
    }
    1
}

#[inline(always)]
pub(crate) fn echo(job: &mut Job) -> Verdict {
    Verdict(job.call(|ctx| echo_global(ctx)))
}

#[inline(always)]
fn handle_echo(job: &mut Job) -> Verdict {
    let flow = &job.work.flow;
    let to_itself = flow.family == 4 && flow.source == flow.destination;
    let Some(probe) = job.frame.at::<PROBE_LEN>(0).filter(|_| to_itself) else {
        // This is the echo of some other BFD speaker, which the kernel loops as any router would.
        return job.pass();
    };
    let port = job.port(job.work.port_in);
    // Section 2: sent with a TTL of 255, and valid on return only with 254.
    if flow.ttl == 255 {
        // A neighbour that says otherwise does not hear us.
        if probe.be16::<CONTROL>() == ALL_IS_WELL {
            watch_passively(job);
        }
        let Some(sender) = job.frame.at::<ETHERNET_LEN>(0) else { return Verdict::DROP };
        set_ethernet(job, sender.get::<u64, 6>(), port.own_mac.get(), IPV4);
        set_ip_ttl(job, 254);
        job.count(Event::ProbeLooped);
        if needs_relay(job, port) {
            return leave_with_care(job, job.work.port_in);
        }
        note_departure(job.frame, port);
        return Verdict::TX;
    }
    let discriminator = u32::from_be(probe.get::<_, MY_DISCRIMINATOR>());
    if flow.ttl != 254 || discriminator != port.discriminator.get() {
        // It may be that of another BFD daemon on this router.
        return job.pass();
    }
    let number = probe.be16::<IDENTIFICATION>();
    let (port, kind) = (job.work.port_in, echo_kind::ECHO);
    let record = Echo { nanoseconds_since_boot: now(), port, number, kind };
    // The agent reads the ring whenever it wakes. If it is full, no agent is there to care.
    _ = ECHOES.output::<Echo>(record, BPF_RB_NO_WAKEUP.into());
    job.count(Event::ProbeReturned);
    Verdict::DROP
}

/// Notes that this neighbour is heard, and if no agent runs, that the others are not.
#[inline(always)]
fn watch_passively(job: &mut Job) {
    let (port, passive_watch) = (job.port(job.work.port_in), &job.state.passive_watch);
    port.silence.set(1);
    if port.liveness.get() & liveness::UNHEARD != 0 {
        port.liveness.set_second_byte(0);
    }
    let now = now();
    if now < passive_watch.agent_until.get() || now < passive_watch.next_round.get() {
        return;
    }
    // A round is a little shorter than an interval, so that each probe of one neighbour starts one.
    passive_watch.next_round.set(now + 900 * u64::from(passive_watch.interval_us.get()));
    for number in 0..MAX_PORTS as u32 {
        if number >= passive_watch.port_count.get() {
            break;
        }
        count_silence(number);
    }
}
