//! Has BIRD restart OSPF on an interface that has fallen silent, whatever its configuration.
//!
//! BIRD has no command for that, and does not heed a dormant link. So it runs for a moment a
//! configuration that lacks the interface, and then undoes that. It would undo it by itself if the
//! agent died in between. The adjacency comes back by its hellos.
//!
//! BIRD calculates its routes only when an LSA changes. An adjacency that returns before a new LSA
//! is due changes none, so BIRD would go on avoiding that link. It is therefore asked to calculate.
//!
//! Nothing drops just one neighbour of a LAN, so that is left to the dead interval.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::bird_copy::ConfigCopy;
use super::{Told, bird_config};
use crate::bird::{Socket, full_adjacencies};
use crate::trouble::Trouble;

/// How often the copy is checked against BIRD, and a failure is tried again.
const EVERY: Duration = Duration::from_secs(1);
const UNDO_BY_ITSELF: &str = "timeout 2";
/// An adjacency may be full before the LSAs that its next hop needs are out. BIRD holds those back
/// for up to 5 s, and looks once a second.
const LSAS_SETTLE: Duration = Duration::from_secs(6);

/// The adjacencies that a restart has ended, each as its protocol and its interface, and since when
/// it has been full again.
type Ended = BTreeMap<(String, String), Option<Instant>>;

pub(super) fn spawn(socket: PathBuf, folder: &Path, told: Told) -> Result<Sender<Vec<String>>> {
    let copy = ConfigCopy::new(socket, &std::path::absolute(folder)?, "bird-restart");
    let (sender, lists) = channel();
    std::thread::Builder::new()
        .name("tell-bird".into())
        .spawn(move || run(&copy, &lists, &told))?;
    Ok(sender)
}

fn run(copy: &ConfigCopy, lists: &Receiver<Vec<String>>, told: &Told) {
    let mut silent = Vec::new();
    let mut untold = Vec::new();
    let mut ended = Ended::new();
    let (mut trouble, mut recalculating) = (Trouble::default(), Trouble::default());
    loop {
        if untold.is_empty() && ended.keys().any(|(_, interface)| !silent.contains(interface)) {
            let outcome = copy.connect().and_then(|bird| recalculate_returned(bird, &mut ended));
            recalculating.note("cannot have BIRD calculate its routes", outcome);
        }
        if untold.is_empty() {
            // The copy is taken early, as the file may be half edited by the time that it is
            // needed.
            _ = copy.connect().and_then(|mut bird| copy.refresh(&mut bird, None));
        } else {
            let what = "cannot tell BIRD of a silent port, and will go on trying";
            if trouble.note(what, restart(copy, &untold, &mut ended)).is_some() {
                untold.drain(..).for_each(|name: String| told.note(&name));
            }
        }
        let first = match lists.recv_timeout(EVERY) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        for list in first.into_iter().chain(lists.try_iter()) {
            untold.retain(|name| list.contains(name));
            untold.extend(list.iter().filter(|name| !silent.contains(*name)).cloned());
            silent = list;
        }
    }
}

/// BIRD calculates when an adjacency is back, and again when its LSAs have settled.
fn recalculate_returned(mut bird: Socket, ended: &mut Ended) -> Result<()> {
    for adjacency in full_adjacencies(&mut bird)? {
        match ended.get_mut(&adjacency) {
            Some(since @ None) => *since = Some(Instant::now()),
            Some(Some(since)) if since.elapsed() >= LSAS_SETTLE => _ = ended.remove(&adjacency),
            _ => continue,
        }
        let (protocol, _) = adjacency;
        // BIRD 2 knows only the first command, and BIRD 3 only the second.
        bird.ask(&format!("reload in {protocol}"))
            .or_else(|_| bird.ask(&format!("reload filters in {protocol}")))?;
    }
    Ok(())
}

fn restart(copy: &ConfigCopy, interfaces: &[String], ended: &mut Ended) -> Result<()> {
    let mut bird = copy.connect()?;
    // To undo a configuration that still waits its turn would only cancel it.
    bird.wait_until_configured()?;
    copy.refresh(&mut bird, None)?;
    let own = copy.text()?;
    let states = bird.protocols()?;
    let is_known = |name: &String| states.iter().any(|(known, _)| known == name);
    ensure!(
        bird_config::protocols(&own).iter().all(|(name, _)| is_known(name)),
        "it runs another configuration than that of its own file"
    );
    let mut adjacencies = full_adjacencies(&mut bird)?;
    adjacencies.extend(ended.keys().cloned());
    adjacencies.retain(|(_, interface)| interfaces.contains(interface));
    ended.extend(adjacencies.into_iter().map(|adjacency| (adjacency, None)));
    let present = bird_config::with_states(&own, &states);
    // An undo starts and stops each protocol as the earlier configuration says. So that one must
    // first say what the operator has done since.
    if states.iter().any(|(_, is_disabled)| *is_disabled) || bird_config::mentions_disabled(&own) {
        copy.hand_over(&mut bird, &present, "")?;
        bird.wait_until_configured()?;
    }
    copy.hand_over(&mut bird, &bird_config::without_ospf_on(&present, interfaces), UNDO_BY_ITSELF)?;
    bird.ask("configure undo").map(drop)
}
