# What a test's scripts build with. A machine is a namespace, whose name begins with $P.

# on MACHINE COMMAND...
on() {
    machine=$1; shift
    ip netns exec "$P$machine" "$@"
}

# ip_on MACHINE ARGUMENT...
ip_on() {
    machine=$1; shift
    ip -n "$P$machine" "$@"
}

# hosts MACHINE...: their addresses work at once, with no wait to detect duplicates.
hosts() {
    for name; do
        echo "$name" >> machines
        ip netns add "$P$name"
        on "$name" sh -ec 'echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad; ip link set lo up'
    done
}

# routers MACHINE...
routers() {
    hosts "$@"
    for name; do
        on "$name" sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    done
}

# veth MACHINE INTERFACE MACHINE INTERFACE
# The kernel is slow to announce a lost carrier if both ends have the same index.
veth() {
    read -r index < last-index
    echo $((index + 100)) > last-index
    ip link add "$2" netns "$P$1" index $((index + 50)) type veth \
        peer name "$4" netns "$P$3" index $((index + 100))
}

# nics CABLE MACHINE INTERFACE MACHINE INTERFACE: hands out a guest's pair of NICs.
nics() {
    ip link set "${1}a" netns "$P$2" name "$3"
    ip link set "${1}b" netns "$P$4" name "$5"
}

# up MACHINE INTERFACE MTU [ADDRESS...]
up() {
    machine=$1 interface=$2 mtu=$3; shift 3
    {
        echo "link set $interface mtu $mtu up"
        for address; do echo "address add $address dev $interface"; done
    } | ip_on "$machine" -batch -
}

# gateways MACHINE ADDRESS...
gateways() {
    machine=$1; shift
    for gateway; do echo "route add default via $gateway"; done | ip_on "$machine" -batch -
}
