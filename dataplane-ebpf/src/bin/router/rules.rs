//! Follows the label rules and the failover tables to a port.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::maps::lpm_trie::Key;
use sidestep_dataplane_ebpf::frame::{
    FIRST_LABEL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, ROUTER_ALERT,
};
use sidestep_dataplane_ebpf::router::{
    AdviceKey, AdviceKind, Drop, Labels, MAX_ALTERNATIVES, MAX_DEPTH, MAX_LOOKUPS, MAX_NEXT_HOPS,
    MAX_PORTS, MAX_PROBES, MAX_REPAIRS, Punt, Row, Slot, row,
};

use crate::maps::{ADVICE, LISTS, ROWS};
use crate::support::now;
use crate::work::{Job, NO_PORT};

/// Few rows lie further from home. Each probe that is inlined slows the loading of the program.
const NEAR_PROBES: u32 = 2;

/// What a lookup leads to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Next {
    Again,
    Send,
    LastRungs,
    /// The frame is dealt with, by this XDP action.
    Verdict(u32),
}

/// A call between BPF functions returns one number. XDP's actions are below 16.
impl Next {
    #[inline(always)]
    pub(crate) const fn number(self) -> u32 {
        match self {
            Self::Again => 16,
            Self::Send => 17,
            Self::LastRungs => 18,
            Self::Verdict(action) => action,
        }
    }

    #[inline(always)]
    const fn from_number(number: u32) -> Self {
        match number {
            16 => Self::Again,
            17 => Self::Send,
            18 => Self::LastRungs,
            action => Self::Verdict(action),
        }
    }
}

/// Returns a [`Next`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_up(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(0, |mut job| job.look_up().number())
}

/// Returns the [`AdviceKind`] that applies. Only with `follow` is that a detour, which it has then
/// taken, or the IGP.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn consult_advice(ctx: *mut xdp_md, port: u32, follow: u32) -> u32 {
    Job::new(ctx).map_or(0, |mut job| job.consult_advice(port, follow != 0) as u32)
}

/// Whether the alternative at this place in `LISTS` is usable. Inlined in its loop, it would make
/// the kernel's verifier take five times as long.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn may_take(ctx: *mut xdp_md, place: u32) -> u32 {
    let (Some(mut job), Some(alternative)) = (Job::new(ctx), LISTS.get(place)) else { return 0 };
    job.may_take(alternative).into()
}

/// The place in `LISTS` of the first choice, or else of the first usable alternative; or one past all.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn first_usable(ctx: *mut xdp_md, list: u32, count: u32, first_choice: u32) -> u32 {
    let mut index = if first_choice < count { first_choice } else { 0 };
    for next in 0..=MAX_ALTERNATIVES as u32 {
        if may_take(ctx, list + index) != 0 {
            return list + index;
        }
        if next >= count {
            break;
        }
        index = next;
    }
    u32::MAX
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn count_weights_up_to(list: u32, point: u32) -> u32 {
    let is_passed =
        |index: &u32| LISTS.get(list + index).is_some_and(|it| it.weight_so_far <= point);
    (0..MAX_ALTERNATIVES as u32).take_while(is_passed).count() as u32
}

/// The place of the row with this key, from the third that may hold it on; else one past all rows.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_far_row(home: u32, key: u32) -> u32 {
    for probe in NEAR_PROBES..MAX_PROBES {
        match ROWS.get(home + probe).map_or(0, |row| row.key) {
            0 => break,
            found if found == key => return home + probe,
            _ => {}
        }
    }
    u32::MAX
}

#[inline(always)]
pub(crate) fn find_row(slot: &Slot, key: u32) -> Option<&'static Row> {
    let home = slot.first_row.get() + Row::home(key, slot.row_shift.get());
    for probe in 0..NEAR_PROBES {
        let row = ROWS.get(home + probe)?;
        if row.key == key {
            return Some(row);
        }
        core::hint::cold_path();
        if row.key == 0 {
            return None;
        }
    }
    ROWS.get(find_far_row(home, key))
}

impl Job {
    #[inline(always)]
    pub(crate) fn follow_rules(&mut self) -> u32 {
        // As a number, it takes one register.
        let mut next = Next::Again.number();
        for _ in 0..MAX_LOOKUPS {
            if next != Next::Again.number() || self.work.depth == 0 {
                break;
            }
            next = self.call(|ctx| look_up(ctx));
        }
        match Next::from_number(next) {
            Next::Send => self.send(),
            Next::LastRungs => self.last_rungs(),
            Next::Again if self.work.depth == 0 => self.deliver(),
            Next::Again => self.dead_end(Drop::TooManyLookups),
            Next::Verdict(action) => action,
        }
    }

    #[inline(always)]
    fn look_up(&mut self) -> Next {
        let top = *self.work.label(0);
        if top < FIRST_LABEL {
            return self.reserved(top);
        }
        let Some(rule) = find_row(self.slot(), top) else {
            return Next::Verdict(self.dead_end(Drop::UnknownLabel));
        };
        let dead = match rule.kind {
            row::CONTINUE if self.work.tag != 0 && self.has_tagged_port(rule) => {
                self.work.tagged_port
            }
            row::CONTINUE => {
                self.work.tag = 0;
                let member = if rule.count > 1 { self.pick(rule.count.into(), 0) } else { 0 };
                let port = u32::from(rule.ports[member as usize % MAX_NEXT_HOPS]);
                match self.continue_on(port) {
                    Some(next) => return next,
                    None => port,
                }
            }
            row::SERVICE if self.work.depth == 1 => return self.eliminate(rule),
            row::POP | row::SERVICE => {
                if self.work.depth == 1 && rule.fallback != 0 && !self.can_deliver() {
                    *self.work.label(0) = rule.fallback;
                    return Next::Again;
                }
                self.work.pop(1);
                return Next::Again;
            }
            row::ADJACENCY if self.work.depth > 1 => {
                let port = u32::from(rule.ports[0]);
                if self.is_usable(port) {
                    self.work.pop(1);
                    self.work.port_out = port;
                    return Next::Send;
                }
                (self.work.tag, self.work.tagged_port) = (rule.tag.into(), port);
                port
            }
            row::BINDING => {
                self.work.keep_waypoints |= u32::from(self.work.depth == 1);
                return match LISTS.get(rule.list) {
                    Some(labels)
                        if self.work.depth - 1 + u32::from(labels.depth) <= MAX_DEPTH as u32 =>
                    {
                        self.work.pop(1);
                        self.work.push(labels);
                        Next::Again
                    }
                    _ => Next::Verdict(self.dead_end(Drop::TooDeep)),
                };
            }
            _ => return Next::Verdict(self.dead_end(Drop::UnknownLabel)),
        };
        self.fail_over(dead, rule)
    }

    /// RFC 3032, section 2.1. RFC 4182 allows an explicit null anywhere in the stack.
    #[inline(always)]
    fn reserved(&mut self, label: u32) -> Next {
        match label {
            IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL => {
                self.work.pop(1);
                Next::Again
            }
            ROUTER_ALERT if self.work.depth > 1 => {
                Next::Verdict(self.hand_to_agent(Punt::RouterAlert))
            }
            _ => Next::Verdict(self.drop(Drop::ReservedLabel)),
        }
    }

    #[inline(always)]
    fn has_tagged_port(&self, rule: &Row) -> bool {
        rule.ports
            .iter()
            .take(rule.count.into())
            .any(|&port| u32::from(port) == self.work.tagged_port)
    }

    /// `None` if the port is no use.
    #[inline(always)]
    fn continue_on(&mut self, port: u32) -> Option<Next> {
        if !self.is_open(port) {
            return None;
        }
        if self.port(port).advice.get() != 0 {
            let follow = self.work.depth == 1 && self.work.detoured == 0;
            match self.ask_for_advice(port, follow) {
                AdviceKind::Blocked => return None,
                AdviceKind::Detour => return Some(Next::Again),
                AdviceKind::UseIgp => return Some(Next::LastRungs),
                AdviceKind::None => {}
            }
        }
        self.work.port_out = port;
        Some(Next::Send)
    }

    #[inline(always)]
    pub(crate) fn is_usable(&mut self, port: u32) -> bool {
        self.is_open(port)
            && (self.port(port).advice.get() == 0
                || self.ask_for_advice(port, false) != AdviceKind::Blocked)
    }

    /// Reads the flow first, which keeps the chain of calls short enough for Linux 6.1's stack.
    #[inline(always)]
    fn ask_for_advice(&mut self, port: u32, follow: bool) -> AdviceKind {
        self.flow();
        AdviceKind::from_number(self.call(|ctx| consult_advice(ctx, port, follow.into())))
    }

    #[inline(always)]
    fn advice(&mut self, port: u32) -> Option<&'static Labels> {
        let egress = *self.work.label(self.work.depth - 1);
        let flow = &self.work.flow;
        let key = AdviceKey {
            egress,
            port: port as u16,
            family: flow.family as u16,
            address: flow.destination.words(),
        };
        let said = ADVICE.get(Key::new(8 * size_of::<AdviceKey>() as u32, key))?;
        (now() < u64::from(said.expires) * 1_000_000_000).then_some(said)
    }

    #[inline(always)]
    fn consult_advice(&mut self, port: u32, follow: bool) -> AdviceKind {
        let Some(said) = self.advice(port) else { return AdviceKind::None };
        match AdviceKind::from_number(said.advice.into()) {
            AdviceKind::Detour if follow && self.work.repairs < MAX_REPAIRS => {
                self.work.repairs += 1;
                (self.work.keep_waypoints, self.work.detoured) = (0, 1);
                self.work.pop(1);
                self.work.push(said);
                self.work.took_advice = 1;
                AdviceKind::Detour
            }
            AdviceKind::UseIgp if follow => {
                // BPF has no recursion, so this cannot ask `is_usable`.
                let other = self.igp_port();
                let leads_on = other != NO_PORT
                    && other != port
                    && self.is_open(other)
                    && self
                        .advice(other)
                        .is_none_or(|said| said.advice != AdviceKind::Blocked as u8);
                if leads_on { AdviceKind::UseIgp } else { AdviceKind::None }
            }
            AdviceKind::Blocked => AdviceKind::Blocked,
            AdviceKind::None | AdviceKind::Detour | AdviceKind::UseIgp => AdviceKind::None,
        }
    }

    #[inline(always)]
    fn fail_over(&mut self, dead: u32, rule: &Row) -> Next {
        if let Some(entry) = find_row(self.slot(), Row::failover_key(dead, rule.key))
            && let Some(alternative) = self.choose(entry)
        {
            if alternative.depth > 0 {
                if self.work.depth == 1 {
                    self.work.keep_waypoints = alternative.keep_waypoints.into();
                }
                self.work.pop(1);
                self.work.push(alternative);
                self.work.repairs += 1;
                self.work.detoured = u32::from(entry.total_weight == 0);
            }
            self.work.avoided = dead + 1;
            self.work.port_out = alternative.port.into();
            return Next::Send;
        }
        if self.work.depth == 1 && rule.fallback != 0 {
            *self.work.label(0) = rule.fallback;
            return Next::Again;
        }
        if self.work.depth == 1 || self.work.keep_waypoints != 0 {
            return Next::LastRungs;
        }
        self.work.pop(self.work.depth - 1);
        Next::Again
    }

    /// The alternative that the tag or the flow picks if it is usable, or else the first that is.
    #[inline(always)]
    fn choose(&mut self, entry: &Row) -> Option<&'static Labels> {
        let count = u32::from(entry.count);
        let first_choice = if self.work.tag != 0 && self.work.depth == 1 {
            self.work.tag - 1
        } else if entry.total_weight != 0 {
            let point = self.pick(entry.total_weight, 16);
            count_weights_up_to(entry.list, point)
        } else {
            entry.first_choice.into()
        };
        LISTS.get(self.call(|ctx| first_usable(ctx, entry.list, count, first_choice)))
    }

    #[inline(always)]
    fn may_take(&mut self, alternative: &Labels) -> bool {
        let (work, port) = (&*self.work, u32::from(alternative.port));
        let may_repair = || {
            work.repairs < MAX_REPAIRS
                && (work.depth == 1 || work.keep_waypoints != 0)
                && work.depth - 1 + u32::from(alternative.depth) <= self.max_depth(port)
        };
        (alternative.depth == 0 || may_repair()) && self.is_usable(port)
    }

    #[inline(always)]
    pub(crate) fn max_depth(&self, port: u32) -> u32 {
        self.slot().max_depth[port as usize % MAX_PORTS].get()
    }
}
