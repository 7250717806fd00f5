//! What the forwarding program counts, and what it hands to the agent.

use super::MAX_PORTS;

macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$why:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum $name { $($(#[$why])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

named! {
    /// Why a frame was not forwarded.
    Drop {
        Truncated = "truncated",
        EndlessStack = "endless_stack",
        ReservedLabel = "reserved_label",
        UnknownLabel = "unknown_label",
        NotIp = "not_ip",
        LabelFromHost = "label_from_host",
        ForgedProbe = "forged_probe",
        ForgedMessage = "forged_message",
        NoPath = "no_path",
        TooDeep = "too_deep",
        TooManyLookups = "too_many_lookups",
        TtlExpired = "ttl_expired",
        /// The agent answers it with an ICMP error, or sends it on in fragments.
        TooBig = "too_big",
        /// The kernel's route leads back to the neighbour whose route led here.
        IgpLoop = "igp_loop",
        /// The kernel refused to grow or to send the frame.
        SendFailed = "send_failed",
        /// These five are hosts' packets that the kernel is left to drop.
        ForwardingOff = "forwarding_off",
        Martian = "martian",
        BadChecksum = "bad_checksum",
        SourceRoute = "source_route",
        ReversePath = "reverse_path",
    }
}

named! {
    /// Something other than a drop that is counted for the whole router.
    Event {
        Pushed = "pushed",
        Delivered = "delivered",
        ToKernel = "to_kernel",
        ToIgp = "to_igp",
        Detoured = "detoured",
        ProbeLooped = "probe_looped",
        ProbeReturned = "probe_returned",
        ToAgent = "to_agent",
        Relayed = "relayed",
        ChecksumFinished = "checksum_finished",
        Replicated = "replicated",
        Eliminated = "eliminated",
        Accelerated = "accelerated",
        /// A capture had no room for it.
        Uncaptured = "uncaptured",
    }
}

named! {
    /// Why the agent gets a copy of a frame.
    Punt {
        TtlExpired = "ttl_expired",
        TooBig = "too_big",
        NoPath = "no_path",
        UTurn = "u_turn",
        RouterAlert = "router_alert",
        StaleHost = "stale_host",
    }
}

/// The one value of the per-CPU `COUNTERS` map.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Counters {
    pub drops: [u64; 32],
    pub events: [u64; 16],
    pub ports: [PortCounters; MAX_PORTS],
}

impl Counters {
    pub const ZERO: Self = {
        let port =
            PortCounters { rx_packets: 0, rx_bytes: 0, tx_packets: 0, tx_bytes: 0, repaired: 0 };
        Self { drops: [0; 32], events: [0; 16], ports: [port; MAX_PORTS] }
    };
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct PortCounters {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Packets that were meant for this port and left by its failover table.
    pub repaired: u64,
}

/// What precedes the frame in a record of one of the rings in `TAPS`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct TapHeader {
    pub nanoseconds_since_boot: u64,
    /// The length of the whole frame, of which the record may have only the start.
    pub length: u64,
}

/// What precedes the frame in a record of `PUNTS`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct PuntHeader {
    /// An index into [`Punt::ALL`].
    pub reason: u32,
    pub port: u32,
    /// The longest IP packet that would have fitted, or a stale host's [`stale_slot`].
    pub detail: u32,
}
