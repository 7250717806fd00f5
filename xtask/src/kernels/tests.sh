#!/bin/sh
# Runs the tests in a guest, prints its verdict, and switches the guest off.
set -e
. /run/guest/settings.sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

# The kernel's modules are not where it would look for them.
ln -s "$kernel" /run/guest/kernel
printf '#!/bin/sh\nexec /sbin/modprobe -C /dev/null -d /run/guest/kernel "$@"\n' > /run/guest/modprobe
chmod +x /run/guest/modprobe
echo /run/guest/modprobe > /proc/sys/kernel/modprobe
# Nothing would ask for these: there is no udev to see the NICs, to make /dev/net/tun or to add MPLS.
/run/guest/modprobe -a virtio_net e1000 tun mpls_router mpls_iptunnel mpls_gso

# Tests see that they are in a guest, and which pairs of NICs they may take.
export SIDESTEP_GUEST=1 SIDESTEP_GUEST_CABLES=
cable() {
    SIDESTEP_GUEST_CABLES="$SIDESTEP_GUEST_CABLES $1"
    shift
    busybox nameif "$@"
}
name_cables

verdict=passed
suite() {
    # One test computes while the other waits.
    "$@" --exact --color never --test-threads 2 || verdict=failed
}
cd /tmp
run_suites

echo "guest: $verdict"
# Setting the terminal waits for what has been printed to leave.
stty sane
exec busybox poweroff -f
