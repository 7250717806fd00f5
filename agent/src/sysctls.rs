//! The kernel's settings that decide what it would do with a packet.

use sidestep_linux::read_sysctl;

/// A setting that is missing counts as off.
pub(crate) fn is_on(setting: &str) -> bool {
    read_sysctl(setting).unwrap_or(0) != 0
}

pub(crate) fn has_ipv6() -> bool {
    read_sysctl("ipv6/conf/all/forwarding").is_some()
}

pub(crate) fn has_mpls() -> bool {
    is_on("mpls/platform_labels")
}

pub(crate) fn forwards_ipv6(interface: &str) -> bool {
    is_on("ipv6/conf/all/forwarding") && !is_on(&format!("ipv6/conf/{interface}/disable_ipv6"))
}

/// The modes of `rp_filter` (RFC 3704).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RpFilter {
    Off,
    Strict,
    Loose,
}

impl RpFilter {
    /// The kernel uses the larger of `all` and the interface's own value, so loose beats strict.
    pub(crate) fn of(interface: &str) -> Self {
        let read = |name: &str| read_sysctl(&format!("ipv4/conf/{name}/rp_filter")).unwrap_or(0);
        match read("all").max(read(interface)) {
            0 => Self::Off,
            1 => Self::Strict,
            _ => Self::Loose,
        }
    }
}
