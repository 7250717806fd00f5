// What appears on the wire.

typedef bit<48> Mac;
typedef bit<9> Port;
typedef bit<20> Label;

const bit<16> IPV4 = 0x0800;
const bit<16> IPV6 = 0x86dd;
const bit<16> MPLS = 0x8847;
const bit<16> MPLS_MULTICAST = 0x8848;
// Link failure messages, which the agents exchange.
const bit<16> MESSAGES = 0x88b5;
// Frames between the switch and its agent: the second local experimental EtherType of IEEE 802.
const bit<16> CONTROL = 0x88b6;

const Port CONTROL_PORT = 510;
const Port NO_PORT = 511;
const Mac CONTROL_MAC = 0x025353000001;
const Mac SWITCH_MAC = 0x025353000002;
// An older agent would take any frame for CONTROL_MAC as an expired one.
const Mac REPORT_MAC = 0x025353000003;

const bit<8> TCP = 6;
const bit<8> UDP = 17;
// RFC 5881, section 4.
const bit<16> BFD_ECHO_PORT = 3785;

// RFC 3032, section 2.1.
const Label IPV4_EXPLICIT_NULL = 0;
const Label ROUTER_ALERT = 1;
const Label IPV6_EXPLICIT_NULL = 2;
const Label FIRST_LABEL = 16;

#define MAX_DEPTH 16

header Ethernet {
    Mac destination;
    Mac source;
    bit<16> ether_type;
}

// The first seven bits of a frame from the agent. The backend's `control.rs` writes these frames.
const bit<7> SET_PORT = 0;
const bit<7> SET_MTU = 1;
const bit<7> SET_ADVICE = 2;
const bit<7> SET_ROUTE = 3;
const bit<7> FORGET_ROUTES = 4;

header PortOrder {
    bit<7> kind;
    Port port;
    bit<6> padding;
    bit<1> is_suspect;
    bit<1> is_live;
    Mac own_mac;
    Mac peer_mac;
}

// Starts every other order. An older program reads it as "NO_PORT is dead".
header Order {
    bit<7> kind;
    bit<17> padding;
}

header MtuOrder {
    bit<7> padding;
    Port port;
    bit<32> mtu;
}

// One way of a bucket, and how many ways the bucket now has.
header AdviceOrder {
    bit<7> padding;
    bit<9> bucket;
    bit<8> count;
    bit<8> way;
    bit<32> egress;
    bit<128> network;
    bit<128> mask;
    bit<512> ports;
    bit<8> kind;
    bit<8> depth;
    bit<512> labels;
}

header RouteOrder {
    bit<3> padding;
    bit<4> version;
    Port port;
    bit<128> destination;
}

// To the agent, in front of a copy of a frame as it came.
header Report {
    Mac destination;
    Mac source;
    bit<16> ether_type;
    bit<16> port_in;
    bit<8> reason;
    bit<8> wants_route;
    bit<32> room;
}

// To the agent, in front of a frame whose TTL ran out.
header Expired {
    Mac destination;
    Mac source;
    bit<16> ether_type;
    bit<16> port_in;
}

// The traffic class of the top entry is the packet's epoch, then its two-bit count of repairs.
// That of each lower entry is 1 if the packet keeps its waypoints.
header LabelEntry {
    Label label;
    bit<3> class;
    bit<1> is_bottom;
    bit<8> ttl;
}

// Runs of label entries, which add up to any number below the top one.
header OneEntry { bit<32> entries; }
header TwoEntries { bit<64> entries; }
header FourEntries { bit<128> entries; }
header EightEntries { bit<256> entries; }

header Ipv4 {
    bit<4> version;
    bit<4> header_words;
    bit<8> class;
    bit<16> length;
    bit<16> identification;
    bit<2> flags;
    // The more-fragments flag, and the offset.
    bit<14> fragment;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header Ipv4Options {
    varbit<320> options;
}

header Ipv6 {
    bit<32> version_class_flow;
    bit<16> payload_length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> source;
    bit<128> destination;
}

struct Headers {
    Report report;
    Expired expired;
    Ethernet ethernet;
    PortOrder port_order;
    Order order;
    MtuOrder mtu_order;
    AdviceOrder advice_order;
    RouteOrder route_order;
    LabelEntry[MAX_DEPTH] labels_in;
    LabelEntry top_out;
    EightEntries eight_out;
    FourEntries four_out;
    TwoEntries two_out;
    OneEntry one_out;
    Ipv4 ipv4;
    Ipv4Options ipv4_options;
    Ipv6 ipv6;
}
