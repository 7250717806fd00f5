//! Keeps the index of `--accelerate` equal to the main table.
//!
//! A changed block goes to the trie at once, and gets its new tree a little later.

mod pool;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::protect::NO_GROUP;
use sidestep_dataplane_ebpf::route_index::{Answer, BLOCK_BITS, Block, block_number};
use sidestep_dataplane_ebpf::router::Bucket;

use self::pool::Pool;
use crate::spans::{bounds, cut};

/// Trees are built in turns of this length with pauses between them, which leaves the agent time
/// for its other work.
const TURN: Duration = Duration::from_millis(2);
const BETWEEN_TURNS: Duration = Duration::from_millis(8);

pub(super) struct Index {
    blocks: Mapped<Block>,
    pool: Pool,
    /// The groups of the prefixes that cover whole blocks.
    covers: BTreeMap<IpNet, u32>,
    outdated: BTreeSet<u32>,
    /// Blocks take turns, so that one which keeps changing holds up no other.
    last_built: u32,
    next_turn: Instant,
}

fn block_at(is_ipv6: bool, address: u128) -> u32 {
    block_number(is_ipv6, (address >> 64) as u64)
}

fn prefix_of(block: u32) -> IpNet {
    let bits = u128::from(block) << (128 - BLOCK_BITS);
    let address = match block >> BLOCK_BITS {
        0 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
        _ => Ipv6Addr::from_bits(bits).into(),
    };
    IpNet::new_assert(address, BLOCK_BITS as u8)
}

impl Index {
    /// How many buckets so many prefixes get. The Internet's table takes one for every four.
    pub(super) fn room_for(prefixes: u32) -> u32 {
        prefixes.min(1 << 14) * 4 + prefixes / 8
    }

    pub(super) fn new(blocks: Mapped<Block>, buckets: Mapped<Bucket>) -> Self {
        Self {
            blocks,
            pool: Pool::new(buckets),
            covers: BTreeMap::new(),
            outdated: BTreeSet::new(),
            last_built: 0,
            next_turn: Instant::now(),
        }
    }

    /// Takes note of a route that the trie has just got, or lost.
    pub(super) fn set(&mut self, now: Instant, prefix: IpNet, group: Option<u32>) {
        if u32::from(prefix.prefix_len()) <= BLOCK_BITS {
            match group {
                Some(group) => self.covers.insert(prefix, group),
                None => self.covers.remove(&prefix),
            };
            return self.write_covers(prefix);
        }
        let block = block_at(prefix.addr().is_ipv6(), bounds(prefix)[0]);
        if self.outdated.insert(block) {
            let root = &self.blocks[block as usize].root;
            let old = Answer(root.get());
            root.set(Answer::ASK_TRIE.0);
            self.pool.retire(now, old);
        }
    }

    fn write_covers(&self, prefix: IpNet) {
        let mut around = std::iter::successors(Some(prefix), IpNet::supernet);
        let outer = around.find_map(|it| self.covers.get(&it)).copied().unwrap_or(NO_GROUP);
        let inner = self.covers.range(prefix..).take_while(|(it, _)| prefix.contains(*it));
        let inner = inner.map(|(&prefix, &group)| (prefix, group));
        let spans = cut([(prefix, outer)].into_iter().chain(inner));
        let block = |address| block_at(prefix.addr().is_ipv6(), address) as usize;
        let [first, last] = bounds(prefix).map(block);
        let ends = spans[1..].iter().map(|&(start, _)| block(start)).chain([last + 1]);
        for (&(start, group), end) in spans.iter().zip(ends) {
            let numbers = block(start).max(first)..end.min(last + 1);
            numbers.for_each(|number| self.blocks[number].cover.set(group));
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        (!self.outdated.is_empty()).then_some(self.next_turn)
    }

    /// Builds some of the trees that are due. `inside` gives the routes in a prefix, in order.
    ///
    /// Returns false if a block stays with the trie for want of room.
    pub(super) fn work<I: Iterator<Item = (IpNet, u32)>>(
        &mut self,
        now: Instant,
        inside: impl Fn(IpNet) -> I,
    ) -> bool {
        if self.next_due().is_none_or(|due| now < due) {
            return true;
        }
        self.pool.reclaim(now);
        let started = Instant::now();
        let mut has_room = true;
        while let Some(&block) =
            self.outdated.range(self.last_built + 1..).next().or(self.outdated.first())
            && started.elapsed() < TURN
        {
            let routes =
                inside(prefix_of(block)).filter(|it| u32::from(it.0.prefix_len()) > BLOCK_BITS);
            let spans = cut(routes.map(|(prefix, group)| (prefix, Answer::of_group(group).0)));
            match tree::build(&mut self.pool, bounds(prefix_of(block)), &spans) {
                Some(root) => self.blocks[block as usize].root.set(root.0),
                None if self.pool.expects_more() => break,
                None => has_room = false,
            }
            self.outdated.remove(&block);
            self.last_built = block;
        }
        self.next_turn = now + started.elapsed() + BETWEEN_TURNS;
        has_room
    }
}
