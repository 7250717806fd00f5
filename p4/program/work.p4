// What is known of the packet in hand.

// A label in each 32-bit word, the bottom one lowest. Words past the depth mean nothing.
typedef bit<512> Stack;
typedef bit<8> Depth;
// One bit for each switch port.
typedef bit<512> PortSet;

// BMv2 shifts by eight bits' worth at most, so a long shift is made of two halves.
#define WORDS_UP(value, words) ((value) << ((words) << 4) << ((words) << 4))
#define WORDS_DOWN(value, words) ((value) >> ((words) << 4) >> ((words) << 4))
#define ONLY(port) (512w1 << (port)[8:1] << (port)[8:1] << (port)[0:0])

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
    START_AGAIN = 10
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
    TTL_EXPIRED = 11
}

// Positions in the `events` counter, likewise.
enum bit<32> Event {
    PUSHED = 0,
    DELIVERED = 1,
    TO_KERNEL = 2,
    TO_IGP = 3,
    PROBE_LOOPED = 4
}

// The fields that outlive a pass.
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

    Step step;
    Drop reason;
    Port port_out;
}

#define DROP_AS(why) work.step = Step.DROP; work.reason = Drop.why
