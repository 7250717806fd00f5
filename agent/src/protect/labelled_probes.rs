//! Learns whether each neighbour switches labels. One may advertise SIDs that its kernel ignores.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use sidestep_dataplane_ebpf::protect::Settings;
use sidestep_routing::{LabelSupport, Routing};

use crate::ports::PortStates;

const INTERVAL: Duration = Duration::from_millis(250);
/// This many probes take long enough for a neighbour to install a label that it has just
/// advertised.
const MOST_MISSED: u32 = 6;

#[derive(Default)]
pub(super) struct LabelledProbes(BTreeMap<u8, Tally>);

#[derive(Default)]
struct Tally {
    sent: Option<Instant>,
    /// The programs' count of returned probes, at the last look.
    returned: u32,
    missed: u32,
}

impl LabelledProbes {
    /// Takes the answers, and sends the probes that are due.
    pub(super) fn work(
        &mut self,
        now: Instant,
        routing: &mut Routing,
        states: &PortStates,
        settings: &Settings,
    ) {
        let Some(plan) = routing.plan() else { return };
        let mut verdicts = Vec::new();
        for (port, neighbour) in routing.neighbours() {
            let Some(label) = plan.probe_labels.get(usize::from(port)).copied().flatten() else {
                continue;
            };
            let tally = self.0.entry(port).or_default();
            let returned = settings.labelled_echoes[usize::from(port)].get();
            if std::mem::replace(&mut tally.returned, returned) != returned {
                tally.missed = 0;
                verdicts.push((port, LabelSupport::Proven));
            }
            // A link that is down says nothing about labels.
            if !states.is_live(port) || tally.sent.is_some_and(|sent| now < sent + INTERVAL) {
                continue;
            }
            if tally.missed >= MOST_MISSED && neighbour.labels != LabelSupport::Lacking {
                let interface = &neighbour.adjacency.neighbour.interface;
                tracing::warn!(
                    interface,
                    "the neighbour returns no labelled probe, so it gets no labels from us"
                );
                verdicts.push((port, LabelSupport::Lacking));
            }
            tally.sent = Some(now);
            tally.missed = tally.missed.saturating_add(1);
            states.send_labelled_probe(port, label.get());
        }
        verdicts.into_iter().for_each(|(port, support)| routing.set_label_support(port, support));
    }
}
