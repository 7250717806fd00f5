//! What the agent has changed on the user's interfaces, and what their drivers have refused.
//!
//! The file is kept beside the socket, where a reboot removes it, since a reboot also undoes the
//! changes.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sidestep_linux::{Interface, Netlink, Offload, read_sysctl, sysctl};

use crate::store::set_aside;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    #[serde(skip)]
    path: PathBuf,
    changes: Vec<Changed>,
    refusals: Vec<Refusal>,
    /// The interfaces whose neighbour entries now outlive their carriers.
    #[serde(default)]
    keep_neighbours: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
struct Changed {
    ifindex: u32,
    offload: Offload,
    was_on: bool,
}

/// A driver's refusal of the program is remembered. Asking it again would mean taking the generic
/// program off, and losing packets.
#[derive(Serialize, Deserialize)]
struct Refusal {
    ifindex: u32,
    mtu: u32,
    #[serde(default)]
    channels: u32,
    why: String,
}

/// Whether a lost carrier empties an interface's neighbour table.
fn eviction_settings(interface: &str) -> [String; 2] {
    [
        format!("ipv4/conf/{interface}/arp_evict_nocarrier"),
        format!("ipv6/conf/{interface}/ndisc_evict_nocarrier"),
    ]
}

/// 0 if the driver does not say.
fn channels(netlink: &Netlink, interface: &Interface) -> u32 {
    netlink.channels(&interface.name).unwrap_or(0)
}

fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

impl Ledger {
    /// If the file is damaged, the changes that it listed will not be undone.
    pub(crate) fn open(folder: &Path) -> Self {
        let path = folder.join("interfaces.json");
        let read = |bytes: Vec<u8>| {
            serde_json::from_slice(&bytes).inspect_err(|error| set_aside(&path, error)).ok()
        };
        let saved: Self = std::fs::read(&path).ok().and_then(read).unwrap_or_default();
        Self { path, ..saved }
    }

    /// Does nothing if the offload is as wanted, or the driver has it fixed.
    pub(crate) fn set_offload(
        &mut self,
        netlink: &Netlink,
        interface: &Interface,
        offload: Offload,
        on: bool,
    ) {
        let name = &interface.name;
        let ifindex = interface.index;
        let is_noted = |change: &Changed| (change.ifindex, change.offload) == (ifindex, offload);
        if netlink.offload(name, offload).ok() != Some(!on) {
            return;
        }
        let is_new = !self.changes.iter().any(is_noted);
        if is_new {
            self.changes.push(Changed { ifindex, offload, was_on: !on });
            self.save();
        }
        match netlink.set_offload(name, offload, on) {
            Ok(()) => {
                tracing::info!(interface = name, "changed: {} {}", offload.name(), on_or_off(on))
            }
            Err(error) if is_new => tracing::warn!(
                interface = name,
                "cannot turn {} {}: {error}",
                offload.name(),
                on_or_off(on)
            ),
            Err(_) => {}
        }
    }

    /// Turns a veth's GRO on for good. While it runs XDP, it only seems to be on.
    pub(crate) fn keep_polling(&mut self, netlink: &Netlink, interface: &Interface) {
        // These fail only for an interface that has gone.
        if netlink.is_gro_requested(&interface.name).is_ok_and(|is_on| !is_on) {
            _ = netlink.set_offload(&interface.name, Offload::Gro, false);
            self.set_offload(netlink, interface, Offload::Gro, true);
        }
    }

    /// Has packets still reach an interface's egress hook after it has lost its carrier.
    pub(crate) fn keep_neighbours(&mut self, interface: &Interface) {
        for setting in eviction_settings(&interface.name) {
            if read_sysctl(&setting) != Some(1) {
                continue;
            }
            if !self.keep_neighbours.contains(&interface.index) {
                self.keep_neighbours.push(interface.index);
                self.save();
            }
            match sysctl(&setting, "0") {
                Ok(()) => tracing::info!("changed: net/{setting} to 0"),
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }

    /// Undoes the changes to an interface, and forgets it.
    pub(crate) fn restore(&mut self, netlink: &Netlink, interface: &Interface) {
        let name = &interface.name;
        let ifindex = interface.index;
        for change in self.changes.extract_if(.., |change| change.ifindex == ifindex) {
            let offload = change.offload.name();
            let state = on_or_off(change.was_on);
            match netlink.set_offload(name, change.offload, change.was_on) {
                Ok(()) => tracing::info!(interface = name, "changed back: {offload} {state}"),
                Err(error) => {
                    tracing::warn!(interface = name, "cannot turn {offload} {state}: {error}")
                }
            }
        }
        if self.keep_neighbours.extract_if(.., |it| *it == ifindex).count() > 0 {
            // The IPv6 setting is missing on a kernel without IPv6.
            eviction_settings(name).iter().for_each(|setting| _ = sysctl(setting, "1"));
            tracing::info!(
                interface = name,
                "changed back: a lost carrier empties its neighbour table"
            );
        }
        self.refusals.retain(|refusal| refusal.ifindex != ifindex);
        self.save();
    }

    /// Why the driver refused the program, unless a smaller MTU or other queues are worth another
    /// try.
    pub(crate) fn refusal(&self, netlink: &Netlink, interface: &Interface) -> Option<String> {
        let still_holds = |refusal: &&Refusal| {
            refusal.ifindex == interface.index
                && refusal.mtu <= interface.mtu
                && [0, channels(netlink, interface)].contains(&refusal.channels)
        };
        self.refusals.iter().find(still_holds).map(|refusal| refusal.why.clone())
    }

    pub(crate) fn note_refusal(&mut self, netlink: &Netlink, interface: &Interface, why: String) {
        let ifindex = interface.index;
        let mtu = interface.mtu;
        let channels = channels(netlink, interface);
        self.refusals.retain(|refusal| refusal.ifindex != ifindex);
        self.refusals.push(Refusal { ifindex, mtu, channels, why });
        self.save();
    }

    /// Forgets interfaces that have gone, whose indexes may be used again.
    pub(crate) fn keep_only(&mut self, interfaces: &[Interface]) {
        let exists = |ifindex| interfaces.iter().any(|interface| interface.index == ifindex);
        let before = self.changes.len() + self.refusals.len();
        self.changes.retain(|change| exists(change.ifindex));
        self.refusals.retain(|refusal| exists(refusal.ifindex));
        if self.changes.len() + self.refusals.len() < before {
            self.save();
        }
    }

    fn save(&self) {
        if self.changes.is_empty() && self.refusals.is_empty() && self.keep_neighbours.is_empty() {
            _ = std::fs::remove_file(&self.path);
            return;
        }
        let draft = self.path.with_extension("new");
        let write = || {
            std::fs::write(&draft, serde_json::to_vec(self)?)?;
            std::fs::rename(&draft, &self.path)
        };
        if let Err(error) = write() {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
    }
}
