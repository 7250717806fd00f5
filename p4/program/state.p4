// What the agent writes, and what the switch counts.

#define PORTS 512

// The cells of `live_ports`: the ports that are up, and those together with the suspect ones.
const bit<32> TRUSTED = 0;
const bit<32> USABLE = 1;

// Registers rather than tables: only P4Runtime's primary client may write a table, and failover
// has to work when there is none.
register<PortSet>(2) live_ports;
register<Mac>(PORTS) own_macs;
register<Mac>(PORTS) peer_macs;
// 0 until the agent has said.
register<bit<32>>(PORTS) mtus;

// Advice and routes lapse unless the agent repeats them, so a dead agent's do no lasting harm.
const Time LIFETIME = 3000000;

// What neighbours have said. The egress's label and the IP version choose a bucket, whose ways
// run from the widest prefix to the narrowest.
#define BUCKETS 512
#define WAYS 8
register<Time>(BUCKETS) advice_ends;
register<bit<8>>(BUCKETS) advice_counts;
register<Label>(BUCKETS * WAYS) advice_egresses;
register<bit<128>>(BUCKETS * WAYS) advice_networks;
register<bit<128>>(BUCKETS * WAYS) advice_masks;
register<PortSet>(BUCKETS * WAYS) advice_ports;
register<bit<8>>(BUCKETS * WAYS) advice_kinds;
register<Depth>(BUCKETS * WAYS) detour_depths;
register<Stack>(BUCKETS * WAYS) detour_labels;

// A cache of the kernel's routes, by destination address. The agent fills it when asked.
#define ROUTES 4096
#define ROUTE_CELL(address) (FOLD(address) * 0x9e3779b1 >> 20)
register<bit<132>>(ROUTES) route_destinations;
register<Port>(ROUTES) route_ports;
register<Time>(ROUTES) route_times;
register<Time>(1) routes_forgotten;

// By the reason for a report.
register<Time>(8) reports_paid_until;

// BMv2 counts the bytes that a frame came with. So each port has a cell for each change in depth,
// from -MAX_DEPTH to MAX_DEPTH, from which the backend works out the bytes that left.
#define DEPTH_CHANGES (2 * MAX_DEPTH + 1)
counter(PORTS * DEPTH_CHANGES, CounterType.packets_and_bytes) sent;
counter(PORTS, CounterType.packets_and_bytes) received;
// By the dead port.
counter(PORTS, CounterType.packets) repaired;
counter(14, CounterType.packets) drops;
counter(7, CounterType.packets) events;
