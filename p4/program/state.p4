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

// BMv2 counts the bytes that a frame came with. So each port has a cell for each change in depth,
// from -MAX_DEPTH to MAX_DEPTH, from which the backend works out the bytes that left.
#define DEPTH_CHANGES (2 * MAX_DEPTH + 1)
counter(PORTS * DEPTH_CHANGES, CounterType.packets_and_bytes) sent;
counter(PORTS, CounterType.packets_and_bytes) received;
// By the dead port.
counter(PORTS, CounterType.packets) repaired;
counter(12, CounterType.packets) drops;
counter(5, CounterType.packets) events;
