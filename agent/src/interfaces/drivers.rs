//! What particular NIC drivers need for XDP. These facts come from the drivers' source, and have
//! not been tested on their hardware.

use sidestep_linux::{Interface, Kind, Netlink, cpu_count};

/// A CPU sends redirected frames by the channel of its own number, and loses them if there is none.
const NEED_A_CHANNEL_FOR_EACH_CPU: [&str; 2] = ["mlx5_core", "i40e"];

fn driver(netlink: &Netlink, interface: &Interface) -> String {
    let is_nic = interface.kind == Kind::Device;
    is_nic.then(|| netlink.driver(&interface.name).ok()).flatten().unwrap_or_default()
}

/// Why the program could attach in the driver, and then not work.
pub(crate) fn obstacle(netlink: &Netlink, interface: &Interface) -> Option<String> {
    let name = &interface.name;
    let lacks_room = interface.kind == Kind::Device
        && netlink.has_private_flag(name, "legacy-rx").is_ok_and(|is_on| is_on);
    lacks_room.then(|| {
        format!("its frames have no room for labels: ethtool --set-priv-flags {name} legacy-rx off")
    })
}

pub(super) fn lack_of_queues(netlink: &Netlink, interface: &Interface) -> Option<String> {
    let driver = driver(netlink, interface);
    let channels = netlink.channels(&interface.name).ok()?;
    describe_lack(&driver, &interface.name, channels as usize, cpu_count())
}

fn describe_lack(driver: &str, name: &str, channels: usize, cpus: usize) -> Option<String> {
    (NEED_A_CHANNEL_FOR_EACH_CPU.contains(&driver) && channels < cpus).then(|| {
        format!("it has {channels} queues for {cpus} CPUs (ethtool -L {name} combined {cpus})")
    })
}

/// A driver's refusal of the program, with the usual causes. Most give only an error number.
pub(crate) fn describe_refusal(
    netlink: &Netlink,
    interface: &Interface,
    error: impl std::fmt::Display,
) -> String {
    let hint = match &*driver(netlink, interface) {
        "ena" => "; it needs an MTU of at most 3498, and half its most channels (ethtool -L)",
        "ixgbe" => "; it needs an MTU of at most 3046, and no SR-IOV or DCB",
        "ice" => "; it needs free queues for half the CPUs, and its DDP package",
        "mlx5_core" => "; it needs rx-gro-hw off, and the kernel's log has the cause",
        "virtio_net" => "; the host may have offloads on that the guest cannot turn off",
        _ => "",
    };
    format!("no native XDP at an MTU of {}: {error:#}{hint}", interface.mtu)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_driver_that_cannot_share_its_queues_needs_one_for_each_cpu() {
        let lack = describe_lack("mlx5_core", "eth0", 8, 32).unwrap();
        assert!(lack.ends_with("(ethtool -L eth0 combined 32)"), "{lack}");
        assert_eq!(describe_lack("i40e", "eth0", 32, 32), None);
        assert_eq!(describe_lack("virtio_net", "eth0", 1, 32), None);
    }
}
