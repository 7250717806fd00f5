// What is known of the packet in hand.

// A label in each 32-bit word, the bottom one lowest. Words past the depth mean nothing.
typedef bit<512> Stack;
typedef bit<8> Depth;
// One bit for each switch port.
typedef bit<512> PortSet;
// In microseconds since the switch started.
typedef bit<48> Time;

// BMv2 shifts by eight bits' worth at most, so a long shift is made of two halves.
#define WORDS_UP(value, words) ((value) << ((words) << 4) << ((words) << 4))
#define WORDS_DOWN(value, words) ((value) >> ((words) << 4) >> ((words) << 4))
#define ONLY(port) (512w1 << (port)[8:1] << (port)[8:1] << (port)[0:0])
#define FOLD(address) (address[127:96] ^ address[95:64] ^ address[63:32] ^ address[31:0])

enum bit<4> Step {
    DONE = 0,
    // With no label left, this means delivery.
    LOOK_UP = 1,
    FAIL_OVER = 2,
    SEND = 3,
    LAST_RUNGS = 4,
    TO_HOST = 5,
    TO_KERNEL = 6,
    LOOP_ECHO = 7,
    EXPIRE = 8,
    DROP = 9,
    START_AGAIN = 10,
    TO_IGP = 11
}

// Why the agent gets a copy of a frame. The backend's `report.rs` reads these numbers.
enum bit<8> Reason {
    NONE = 0,
    TOO_BIG = 1,
    NO_PATH = 2,
    U_TURN = 3,
    ROUTER_ALERT = 4,
    BUSY = 5
}

// Positions in the `drops` counter. The backend's `counters.rs` names them in this order.
enum bit<8> Drop {
    TRUNCATED = 0,
    ENDLESS_STACK = 1,
    RESERVED_LABEL = 2,
    UNKNOWN_LABEL = 3,
    NOT_IP = 4,
    LABEL_FROM_HOST = 5,
    FORGED_PROBE = 6,
    FORGED_CONTROL = 7,
    NO_PATH = 8,
    TOO_DEEP = 9,
    TOO_MANY_LOOKUPS = 10,
    TTL_EXPIRED = 11,
    TOO_BIG = 12,
    FORGED_MESSAGE = 13
}

// Positions in the `events` counter, likewise.
enum bit<32> Event {
    PUSHED = 0,
    DELIVERED = 1,
    TO_KERNEL = 2,
    TO_IGP = 3,
    PROBE_LOOPED = 4,
    DETOURED = 5,
    TO_AGENT = 6
}

// The fields that outlive a pass, and that a copy for the agent has too.
const bit<8> KEPT = 1;

struct Work {
    // From the parser, in each pass.
    Stack stack_in;
    Depth depth_in;
    bit<1> has_bottom;
    bit<3> bottom_class;
    // 4 or 6 if the payload claims to be IP, whether or not it is whole.
    bit<4> version;
    bit<1> is_whole_ip;
    bit<8> ip_ttl;
    // IPv4 addresses fill the top 32 bits, so that prefix lengths mean the same in both versions.
    bit<128> source;
    bit<128> destination;
    bit<8> protocol;
    bit<32> transport_ports;

    @field_list(KEPT) Port port_in;
    @field_list(KEPT) Time arrived;
    @field_list(KEPT) bit<1> epoch;
    @field_list(KEPT) bit<1> slot;
    @field_list(KEPT) Stack stack;
    @field_list(KEPT) Depth depth;
    @field_list(KEPT) bit<8> ttl;
    @field_list(KEPT) bit<2> repairs;
    @field_list(KEPT) bit<1> keep_waypoints;
    @field_list(KEPT) bit<4> lookups;
    // The rules had no way without suspect ports, so the packet has started again.
    @field_list(KEPT) bit<1> takes_suspects;
    // A tagged adjacency's backup tag plus one, and its dead port.
    @field_list(KEPT) bit<4> tag;
    @field_list(KEPT) Port tagged_port;
    // It took a detour here that every flow would take, and may not follow another.
    @field_list(KEPT) bit<1> detoured;
    @field_list(KEPT) bit<1> took_advice;

    @field_list(KEPT) Reason report;
    @field_list(KEPT) bit<1> wants_route;
    // The longest IP packet that would have fitted.
    @field_list(KEPT) bit<32> room;

    // It leaves by the failover table of the port `avoided`.
    bit<1> is_repaired;
    Port avoided;
    // The ports whose neighbours have no way left for this packet.
    PortSet blocked;
    // The neighbour on `port_out` would hand it to the IGP, which would send it straight back.
    bit<1> prefers_igp;
    bit<1> sends_failure_messages;
    bit<1> cuts_u_turns;

    Step step;
    Drop reason;
    Port port_out;
}

#define DROP_AS(why) work.step = Step.DROP; work.reason = Drop.why
