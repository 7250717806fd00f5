// What appears on the wire.

typedef bit<48> Mac;
typedef bit<9> Port;
typedef bit<20> Label;

const bit<16> IPV4 = 0x0800;
const bit<16> IPV6 = 0x86dd;
const bit<16> MPLS = 0x8847;
const bit<16> MPLS_MULTICAST = 0x8848;
// Frames between the switch and its agent: the second local experimental EtherType of IEEE 802.
const bit<16> CONTROL = 0x88b6;

const Port CONTROL_PORT = 510;
const Mac CONTROL_MAC = 0x025353000001;

const bit<8> TCP = 6;
const bit<8> UDP = 17;
// RFC 5881, section 4.
const bit<16> BFD_ECHO_PORT = 3785;

// RFC 3032, section 2.1.
const Label IPV4_EXPLICIT_NULL = 0;
const Label IPV6_EXPLICIT_NULL = 2;
const Label FIRST_LABEL = 16;

#define MAX_DEPTH 16

header Ethernet {
    Mac destination;
    Mac source;
    bit<16> ether_type;
}

// From the agent: all that it knows of one port.
header PortReport {
    bit<7> padding;
    Port port;
    bit<6> more_padding;
    bit<1> is_suspect;
    bit<1> is_live;
    Mac own_mac;
    Mac peer_mac;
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
    Expired expired;
    Ethernet ethernet;
    PortReport report;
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
