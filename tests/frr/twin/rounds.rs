//! Draws the rounds of a run from its seed.

use fastrand::Rng;

use super::agents::Health;
use super::comparison::Forwarder;
use super::events::Event;
use super::routing::Routing;
use super::settings::{Kind, Setting};
use super::topology::BGP_EXITS;

const SETTINGS_PER_ROUND: usize = 3;

#[derive(Debug)]
pub(super) struct Round {
    pub settings: Vec<Setting>,
    pub event: Event,
    pub health: Health,
    pub forwarder: Forwarder,
}

/// Cards are dealt from shuffled decks, so a short run already has one of each.
pub(super) fn draw(seed: u64, count: usize, routing: Routing) -> Vec<Round> {
    let random = &mut Rng::with_seed(seed);
    let (mut kinds, mut events, mut healths) = (Vec::new(), Vec::new(), Vec::new());
    let mut rounds = Vec::new();
    for number in 0..count {
        let forwarder = if number % 3 == 2 { Forwarder::Xdp } else { Forwarder::Kernel };
        let mut settings: Vec<Setting> = Vec::new();
        for _ in 0..SETTINGS_PER_ROUND {
            let kind = deal(&mut kinds, random, |_| Kind::all_for(routing));
            let router = place(kind, forwarder, random);
            // The last card of one deck may be the first of the next.
            if settings.iter().all(|it| it.kind != kind) {
                settings.push(Setting { kind, router });
            }
        }
        // It hides what the others do, so they are compared before it.
        settings.sort_by_key(|setting| setting.kind == Kind::ForwardingOff);
        let event = deal(&mut events, random, Event::draw_all);
        let health = deal(&mut healths, random, |_| Health::ALL.into());
        rounds.push(Round { settings, event, health, forwarder });
    }
    rounds
}

fn deal<T>(deck: &mut Vec<T>, random: &mut Rng, new_deck: impl Fn(&mut Rng) -> Vec<T>) -> T {
    if deck.is_empty() {
        *deck = new_deck(random);
        random.shuffle(deck);
    }
    deck.pop().unwrap()
}

/// Where XDP chooses between `b` and `d`, a packet's fate must not depend on its choice.
fn place(kind: Kind, forwarder: Forwarder, random: &mut Rng) -> &'static str {
    let mut routers = kind.routers().to_vec();
    random.shuffle(&mut routers);
    if forwarder == Forwarder::Xdp {
        routers.sort_by_key(|router| BGP_EXITS.contains(router));
    }
    routers[0]
}
