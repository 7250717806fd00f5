//! Slows a lab's probes down to what this machine can carry.

use sidestep_planner::topology::{Probes, Topology};

use crate::daemons::switch;
use crate::machine::{cores, is_slow_machine};

/// A small lab keeps the usual probe interval, at a cost of up to a quarter of the machine.
const MOST_PORTS_PER_CORE: usize = 16;
/// In a larger lab, each core probes this many ports a millisecond. That leaves more of the machine
/// for the controller.
const SCALED_PORTS_PER_CORE: usize = 6;
/// How much less often a slow machine probes.
const SLOW_MACHINE: usize = 200;

/// Slows the probes down, since all of a lab's routers share this machine's cores. Probes that the
/// topology sets stay as they are.
pub(super) fn scale(topology: &mut Topology) {
    if topology.settings.probes.is_some() {
        return;
    }
    let has_switch = topology.routers.iter().any(|router| router.switch.is_some());
    let ports_per_core = (2 * topology.links.len()).div_ceil(cores());
    let for_size = if ports_per_core <= MOST_PORTS_PER_CORE {
        1
    } else {
        ports_per_core.div_ceil(SCALED_PORTS_PER_CORE)
    };
    let for_switches = if has_switch { switch::SLOWDOWN } else { 1 };
    let (scale, why) = if is_slow_machine() {
        (SLOW_MACHINE.max(for_size * for_switches), "this machine is slow, or emulated".into())
    } else {
        let sharing = if has_switch { "BMv2 switches" } else { "routers" };
        let why = format!("{} {sharing} share {} cores", topology.routers.len(), cores());
        (for_size * for_switches, why)
    };
    if scale > 1 {
        let usual = Probes::default();
        topology.settings.probes =
            Probes::new(i64::from(usual.interval_us) * scale as i64, usual.multiplier.into()).ok();
        tracing::info!("Probing each link every {scale} ms, since {why}.");
    }
}
