//! Real frames through the programs that protect the kernel's forwarding, against the interpreter.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use fastrand::Rng;
use sidestep_dataplane_ebpf::frame::{Entry, MPLS};
use sidestep_linux::{Netlink, PacketSocket};
use sidestep_planner::Label;
use sidestep_planner::interpret::{Action, Conditions, Flow, Packet, PortState, Verdict, Visit};
use sidestep_planner::ir::{LabelAction, RouterRules};
use sidestep_planner::read::lsdb::isis_levels;

use super::random::{Situation, links_of, random_topology, rig_port};
use super::{database, ether_type, in_namespace, into, out_of, udp};
use crate::rig::{ProtectedRig, Rig};

/// Far longer than a frame takes, even under emulation.
const PATIENCE: Duration = Duration::from_secs(10);

/// A frame as it arrives on port 1.
struct Sample {
    entries: Vec<Entry>,
    addresses: [std::net::IpAddr; 2],
    ports: [u16; 2],
    ttl: u8,
}

impl Sample {
    /// The frame has no labels only if `may_be_bare`, since the rig's kernel has no routes.
    fn random(rules: &RouterRules, random: &mut Rng, may_be_bare: bool) -> Self {
        let remote: Vec<_> = rules.prefixes.iter().filter(|rule| !rules.is_exit(rule)).collect();
        let destination = remote[random.usize(..remote.len())].prefix.addr();
        let source = if destination.is_ipv4() { "198.51.100.9" } else { "2001:db8::9" };
        let depth = random.usize(usize::from(!may_be_bare)..=3);
        // What is left once the router's own labels are off would be the kernel's.
        let onward: Vec<_> =
            rules.labels.iter().filter(|it| it.action != LabelAction::Pop).collect();
        let entry = |position| {
            let label = match position == depth {
                true => onward[random.usize(..onward.len())].label,
                false => rules.labels[random.usize(..rules.labels.len())].label,
            };
            Entry::new(label.get(), random.u32(..8), position == depth, random.u32(2..256))
        };
        let entries = (1..=depth).map(entry).collect();
        Self {
            entries,
            addresses: [source.parse().unwrap(), destination],
            ports: [random.u16(..), 9],
            ttl: random.u8(2..),
        }
    }

    fn with(&self, entries: &[Entry], ttl: u32) -> (u16, Vec<u8>) {
        let [source, destination] = self.addresses;
        let mut bytes: Vec<_> = entries.iter().flat_map(|entry| entry.0.to_be_bytes()).collect();
        bytes.extend(udp(source, destination, self.ports, ttl as u8, 18));
        (if entries.is_empty() { ether_type(destination) } else { MPLS }, bytes)
    }

    /// Each branch of the rules.
    fn verdicts(&self, rules: &RouterRules, conditions: &Situation) -> Vec<Verdict> {
        let (visit, mut verdicts) =
            (Visit { rules, conditions, flow: Flow::All, from: None }, Vec::new());
        let stack = self.entries.iter().map(|entry| Label::new(entry.label()).unwrap()).collect();
        match self.entries.is_empty() {
            true => visit.ingress(self.addresses[1].into(), &mut |it| verdicts.push(it)),
            false => {
                visit.labelled(Packet { stack, ..Packet::default() }, &mut |it| verdicts.push(it))
            }
        }
        verdicts
    }

    /// The frame that leaves by a port with these labels, by RFC 3443's uniform model.
    fn leaving(&self, rules: &RouterRules, port: u32, stack: &[Label]) -> Vec<u8> {
        let is_own = |entry: &&Entry| {
            rules.label_action(Label::new(entry.label()).unwrap()) == Some(&LabelAction::Pop)
        };
        let (read, kept) = self
            .entries
            .split_at(self.entries.len().min(self.entries.iter().take_while(is_own).count() + 1));
        let ttl = read.iter().map(|entry| entry.ttl()).min().unwrap_or(self.ttl.into()) - 1;
        let (class, new) =
            (read.last().map_or(0, |entry| entry.class()), &stack[..stack.len() - kept.len()]);
        let entry = |(label, count): (&Label, usize)| {
            Entry::new(label.get(), class, count == stack.len(), ttl)
        };
        let mut entries: Vec<_> =
            new.iter().zip(1..).map(entry).chain(kept.iter().copied()).collect();
        if let Some(top) = entries.first_mut() {
            *top = Entry::new(top.label(), top.class(), top.is_bottom(), top.ttl().min(ttl));
        }
        let is_hidden = !self.entries.is_empty() && !entries.is_empty();
        let (kind, bytes) =
            self.with(&entries, if is_hidden { self.ttl.into() } else { ttl.min(self.ttl.into()) });
        out_of(port, kind, &[&bytes])
    }
}

/// The next frame to reach a neighbour that ends like this one.
fn next_like(listener: &PacketSocket, sent: &[u8]) -> Vec<u8> {
    let (started, mut buffer) = (Instant::now(), [0; 256]);
    while started.elapsed() < PATIENCE {
        while let Some((_, frame)) = listener.receive(&mut buffer) {
            let is_to_neighbour = frame.starts_with(&Rig::peer_mac(1)[..5]);
            if is_to_neighbour && frame.ends_with(&sent[sent.len() - 26..]) {
                return frame.into();
            }
        }
        std::thread::sleep(Duration::from_micros(50));
    }
    Vec::new()
}

fn compare(accelerates: bool, kinds: &str) {
    let (mut random, mut tally) = (Rng::with_seed(5), BTreeMap::<_, u64>::new());
    for _ in 0..6 {
        let topology = random_topology(&mut random);
        // One router has no segment routing.
        let text = database::text(&topology, 0, &[random.usize(1..9)]);
        let neighbours = database::neighbours(&topology, 0);
        let ran = in_namespace(|folder| {
            Rig::add_veths(&Netlink::open().unwrap(), neighbours.len() as u32).unwrap();
            let rig = ProtectedRig::new(
                folder,
                isis_levels("test", &text).unwrap(),
                &neighbours,
                accelerates,
            )
            .unwrap();
            let (rules, links) = (&rig.rules, links_of(&rig.rules));
            let socket = PacketSocket::open(libc::ETH_P_ALL as u16).unwrap();
            for number in 0..150 {
                let sample = Sample::random(rules, &mut random, accelerates);
                let situation = Situation {
                    advice: HashMap::new(),
                    ..Situation::random(&mut random, rules, &links)
                };
                let verdicts = sample.verdicts(rules, &situation);
                let allowed = verdicts.iter().map(|verdict| match &verdict.action {
                    // IP is the kernel's if it would turn back, or has only a suspect next hop.
                    Action::Forward(port, _)
                        if sample.entries.is_empty()
                            && (rig_port(*port) == 1
                                || situation.is_suspect(*port) && verdict.avoided.is_none()) =>
                    {
                        None
                    }
                    Action::Forward(port, out) => {
                        Some((sample.leaving(rules, rig_port(*port), &out.stack), verdict))
                    }
                    _ => None,
                });
                let Some(allowed) = allowed.collect::<Option<Vec<_>>>() else { continue };
                for &port in &links {
                    let live =
                        if situation.is_suspect(port) { PortState::Suspect } else { PortState::Up };
                    rig.set_state(
                        rig_port(port),
                        if situation.is_live(port) { live } else { PortState::Dead },
                    );
                }
                let (kind, bytes) = sample.with(&sample.entries, sample.ttl.into());
                socket.send(Rig::ifindex(1) + 1, &into(1, kind, &[&bytes])).unwrap();
                let left = next_like(&socket, &bytes);
                let Some((_, verdict)) = allowed.iter().find(|(frame, _)| *frame == left) else {
                    panic!(
                        "frame {number}, {:?}, left as {left:02x?}, with {:?} dead and {:?} suspect: {allowed:02x?}",
                        sample.entries, situation.dead, situation.suspect
                    );
                };
                let Action::Forward(_, out) = &verdict.action else { continue };
                let name = match (out.stack.len(), sample.entries.len()) {
                    _ if verdict.avoided.is_some() => "repair",
                    (0, _) => "unlabelled",
                    (_, 0) => "push",
                    (after, before) => {
                        if after < before {
                            "pop"
                        } else {
                            "swap"
                        }
                    }
                };
                *tally.entry(name).or_default() += 1;
            }
            for (name, count) in
                ["repaired", "accelerated"].into_iter().zip(rig.repaired_and_accelerated().unwrap())
            {
                *tally.entry(name).or_default() += count;
            }
        });
        if !ran {
            return;
        }
    }
    for kind in kinds.split(' ') {
        assert!(tally.get(kind) > Some(&5), "too few of {kind} in {tally:?}");
    }
    assert_eq!(tally["accelerated"] > 0, accelerates);
}

#[test]
fn tc_and_the_relay_do_what_the_interpreter_says() {
    compare(false, "swap pop repair repaired unlabelled");
}

#[test]
fn xdp_on_the_ports_does_what_the_interpreter_says() {
    compare(true, "push swap pop repair repaired unlabelled accelerated");
}
