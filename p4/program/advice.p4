// Finds what the neighbours have said about the packet in hand.

// The backend's `advice.rs` writes these numbers.
const bit<8> NO_ADVICE = 0;
const bit<8> BLOCKED = 1;
const bit<8> DETOUR = 2;
const bit<8> USE_IGP = 3;

#define BUCKET_OF(work) ((bit<32>)(work.stack[7:0] ++ (bit<1>)(work.version == 6)))

// P4 has no loops. A later way is narrower, so for its ports it overrides the earlier ones.
#define READ_WAY(way) \
    if (count <= way) { \
        return; \
    } \
    advice_egresses.read(egress, first + way); \
    advice_networks.read(network, first + way); \
    advice_masks.read(mask, first + way); \
    if (egress == (Label)work.stack && work.destination & mask == network) { \
        advice_ports.read(ports, first + way); \
        advice_kinds.read(kind, first + way); \
        work.blocked = work.blocked & ~ports | ports * (PortSet)(bit<1>)(kind == BLOCKED); \
        if (ports & ONLY(work.port_out) != 0) { \
            said = kind; \
            cell = first + way; \
        } \
    }

// Sets `work.blocked`. `said` is the advice of the neighbour on `port_out`, and `cell` its place.
control ReadAdvice(inout Work work, inout bit<8> said, inout bit<32> cell) {
    apply {
        bit<32> first = BUCKET_OF(work) * WAYS;
        bit<8> count;
        Label egress;
        bit<128> network;
        bit<128> mask;
        PortSet ports;
        bit<8> kind;
        advice_counts.read(count, BUCKET_OF(work));
        READ_WAY(0)
        READ_WAY(1)
        READ_WAY(2)
        READ_WAY(3)
        READ_WAY(4)
        READ_WAY(5)
        READ_WAY(6)
        READ_WAY(7)
    }
}
