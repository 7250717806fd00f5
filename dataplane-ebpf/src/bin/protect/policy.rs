//! Finds the route by which the kernel has sent a packet, by the user's routing rules.

use aya_ebpf::maps::lpm_trie::Key;
use sidestep_dataplane_ebpf::protect::{
    MAIN_TABLE, MAX_POLICY_RULES, NO_GROUP, PolicyRule, RouteEntry, RouteKey, TABLE_OF_VRF,
};
use sidestep_dataplane_ebpf::router::Address;

use crate::maps::{ROUTES, RULES, SETTINGS, table_of_vrf};
use crate::packet::Packet;
use crate::support::argument;

/// What a rule makes of a packet: the group of its route, or the position of the next rule to try.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct RuleOutcome(u32);

impl RuleOutcome {
    /// This is added to a rule's position. No group's id is so large.
    const GO_ON: u32 = 1 << 31;

    #[inline(always)]
    fn go_on_at(position: u32) -> Self {
        Self(Self::GO_ON + position)
    }

    #[inline(always)]
    fn is_group(self) -> bool {
        self.0 < Self::GO_ON
    }

    #[inline(always)]
    fn next_position(self) -> u32 {
        self.0 - Self::GO_ON
    }
}

#[inline(always)]
pub(crate) fn look_up(table: u32, family: u32, address: Address) -> Option<&'static RouteEntry> {
    ROUTES.get(Key::new(8 * size_of::<RouteKey>() as u32, RouteKey { table, family, address }))
}

/// The group of a packet's route.
#[inline(always)]
pub(crate) fn group_of_packet(packet: &Packet) -> u32 {
    find_group(packet)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_group(packet: *const Packet) -> u32 {
    // SAFETY: every caller passes a reference.
    let packet = unsafe { argument(packet) };
    let (Some(settings), Some(packet)) = (SETTINGS.get(0), packet) else { return NO_GROUP };
    if settings.is_incomplete.get() != 0 {
        return NO_GROUP;
    }
    let count = settings.rule_count.get();
    if count == 0 {
        let route = look_up(MAIN_TABLE, packet.family, packet.destination);
        return route.map_or(NO_GROUP, |route| route.group);
    }
    let mut outcome = RuleOutcome::go_on_at(0);
    for _ in 0..MAX_POLICY_RULES {
        if outcome.next_position() >= count {
            break;
        }
        outcome = RuleOutcome(try_rule(outcome.next_position(), packet));
        if outcome.is_group() {
            return outcome.0;
        }
    }
    NO_GROUP
}

/// Returns a [`RuleOutcome`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn try_rule(position: u32, packet: *const Packet) -> u32 {
    // SAFETY: every caller passes a reference.
    let packet = unsafe { argument(packet) };
    let (Some(rule), Some(packet)) = (RULES.get(position), packet) else { return NO_GROUP };
    let next = RuleOutcome::go_on_at(position + 1).0;
    if rule.family != packet.family || selects(rule, packet) == (rule.is_inverted != 0) {
        return next;
    }
    let table = match (rule.table, rule.skip_to) {
        (0, 0) => return NO_GROUP,
        (0, later) => return RuleOutcome::go_on_at(later).0,
        (TABLE_OF_VRF, _) => table_of_vrf(packet.vrf_member),
        (table, _) => Some(table),
    };
    match table.and_then(|table| look_up(table, packet.family, packet.destination)) {
        Some(route) if route.prefix_length >= rule.least_length => route.group,
        _ => next,
    }
}

#[inline(always)]
fn selects(rule: &PolicyRule, packet: &Packet) -> bool {
    let differences = |word: u32, [value, mask]: [u32; 2]| (word ^ value) & mask;
    let mut differing =
        differences(packet.mark, rule.mark) | differences(packet.traffic_class, rule.traffic_class);
    for word in 0..4 {
        let pair = |[value, mask]: &[Address; 2]| [value[word], mask[word]];
        differing |= differences(packet.source[word], pair(&rule.source))
            | differences(packet.destination[word], pair(&rule.destination));
    }
    let is_within = |value: u32, [first, last]: [u32; 2]| first <= value && value <= last;
    differing == 0
        && (rule.ifindex == PolicyRule::ANY_INTERFACE || rule.ifindex == packet.ifindex)
        && (rule.protocol == 0 || rule.protocol == packet.protocol)
        && is_within(packet.source_port, rule.source_ports)
        && is_within(packet.destination_port, rule.destination_ports)
        && is_within(packet.user, rule.users)
}
