//! Has the kernel check the MAC addresses of hosts that the program sends to.
//!
//! The kernel checks a stale neighbour when it next sends it a packet, and it does not see ours.

use sidestep_dataplane_ebpf::router::{State, stale_slot};
use sidestep_linux::{Neighbour, Netlink, mac_word};

#[derive(Default)]
pub(super) struct StaleHosts(Vec<Neighbour>);

fn slot_of(host: &Neighbour) -> usize {
    stale_slot(mac_word(host.mac))
}

impl StaleHosts {
    /// Has the program report its next packet for any stale one of these.
    pub(super) fn watch(&mut self, state: &State, neighbours: &[Neighbour]) {
        self.0 = neighbours.iter().filter(|host| host.is_stale).copied().collect();
        let mut wanted = vec![false; state.stale_hosts.len()];
        self.0.iter().for_each(|host| wanted[slot_of(host)] = true);
        for (word, is_wanted) in state.stale_hosts.iter().zip(wanted) {
            word.set(is_wanted.into());
        }
    }

    pub(super) fn check(&mut self, state: &State, netlink: &Netlink, slot: usize) {
        if let Some(word) = state.stale_hosts.get(slot) {
            word.set(0);
        }
        for host in self.0.extract_if(.., |host| slot_of(host) == slot) {
            if let Err(error) = netlink.use_neighbour(host.ifindex, host.address) {
                tracing::debug!(host = %host.address, %error, "cannot have a host checked");
            }
        }
    }
}
