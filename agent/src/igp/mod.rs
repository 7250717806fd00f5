//! Passes our fast detection on to the IGP, which would otherwise wait out its dead interval.

mod bird;
mod bird_config;
mod bird_copy;
mod bird_restart;
mod frr;
mod told;

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::mpsc::{Sender, channel};

use anyhow::Result;
use sidestep_routing::Protocol;

use self::bird::Bird;
pub use self::bird_config::pattern;
pub(crate) use self::told::Told;
use crate::Config;

/// The interfaces and neighbours that are dead although they have a carrier.
#[derive(Clone, Default, PartialEq)]
pub struct Silent {
    pub interfaces: Vec<String>,
    /// The silent neighbours on LANs that still work.
    pub on_lans: Vec<SilentNeighbour>,
}

#[derive(Clone, PartialEq)]
pub struct SilentNeighbour {
    /// The protocol is unknown under a controller.
    pub protocol: Option<Protocol>,
    pub interface: String,
    /// Its system id or its router id, or else its name.
    pub router: String,
    pub address: Option<IpAddr>,
    /// Whether that router still answers on another port.
    pub is_heard_elsewhere: bool,
}

/// Each recipient has a thread, so that a slow daemon does not hold the agent up.
pub struct IgpTeller {
    hook: Option<Sender<(String, bool)>>,
    bird: Option<Sender<Vec<String>>>,
    unmodified_bird: Option<Sender<Vec<String>>>,
    frr: Option<Sender<Silent>>,
    silent: Option<Silent>,
    /// What the hook was last told of each interface.
    hooked: HashMap<String, bool>,
    pub(crate) told: Told,
}

impl IgpTeller {
    pub fn new(config: &Config) -> Result<Self> {
        let told = Told::default();
        let folder = &config.run_dir;
        let bird = config.bird_socket.clone().map(|it| Bird::spawn(it, folder, told.clone()));
        let restart = |socket| bird_restart::spawn(socket, folder, told.clone());
        Ok(Self {
            hook: config.port_hook.clone().map(spawn_hook),
            bird: bird.transpose()?,
            unmodified_bird: config.tell_bird.clone().map(restart).transpose()?,
            frr: config.tell_frr.clone().map(|it| frr::spawn(it, told.clone())).transpose()?,
            silent: None,
            hooked: HashMap::new(),
            told,
        })
    }

    /// A LAN is up while any neighbour on it is.
    pub(crate) fn report_link(&mut self, interface: &str, is_up: bool) {
        if self.hooked.insert(interface.into(), is_up) == Some(is_up) {
            return;
        }
        if let Some(hook) = &self.hook {
            // A send fails only while the agent is stopping.
            _ = hook.send((interface.into(), is_up));
        }
    }

    pub fn report_silent(&mut self, silent: Silent) {
        if self.silent.as_ref() != Some(&silent) {
            let birds = self.bird.iter().chain(&self.unmodified_bird);
            birds.for_each(|bird| _ = bird.send(silent.interfaces.clone()));
            if let Some(frr) = &self.frr {
                _ = frr.send(silent.clone());
            }
            self.silent = Some(silent);
        }
    }
}

/// The hook's runs come one at a time, and in order.
fn spawn_hook(program: PathBuf) -> Sender<(String, bool)> {
    let (sender, changes) = channel::<(String, bool)>();
    std::thread::spawn(move || {
        for (interface, is_up) in changes {
            let mut command = Command::new(&program);
            match command.arg(interface).arg(if is_up { "up" } else { "down" }).status() {
                Ok(status) if status.success() => {}
                outcome => tracing::warn!(?command, ?outcome, "the port hook failed"),
            }
        }
    });
    sender
}
