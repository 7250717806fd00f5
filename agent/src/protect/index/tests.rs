use std::net::IpAddr;

use super::pool::CERTAINLY_IDLE;
use super::*;
use sidestep_dataplane_ebpf::route_index::BLOCKS;

struct Table {
    index: Index,
    routes: BTreeMap<IpNet, u32>,
    now: Instant,
}

impl Table {
    fn with_room(buckets: usize) -> Self {
        let blocks = Mapped::private(BLOCKS as usize).unwrap();
        let index = Index::new(blocks, Mapped::private(buckets).unwrap());
        Self { index, routes: BTreeMap::new(), now: Instant::now() }
    }

    fn set(&mut self, prefix: IpNet, group: Option<u32>) {
        self.routes.remove(&prefix);
        self.routes.extend(group.map(|group| (prefix, group)));
        self.index.set(self.now, prefix, group);
    }

    /// Returns whether there was room.
    fn settle(&mut self) -> bool {
        let mut has_room = true;
        while self.index.next_due().is_some() {
            self.now += CERTAINLY_IDLE;
            has_room &= self.index.work(self.now, |outer| {
                let inside = self.routes.iter().filter(move |(it, _)| outer.contains(*it));
                inside.map(|(&prefix, &group)| (prefix, group))
            });
        }
        has_room
    }

    fn search(&self, address: IpAddr) -> Option<u32> {
        let [bits, _] = bounds(address.into());
        let block = &self.index.blocks[block_at(address.is_ipv6(), bits) as usize];
        let (halves, buckets) = ([(bits >> 64) as u64, bits as u64], &self.index.pool.buckets);
        match address {
            IpAddr::V4(_) => block.search::<4>(halves, |it| buckets.get(it as usize)),
            IpAddr::V6(_) => block.search::<6>(halves, |it| buckets.get(it as usize)),
        }
    }

    fn longest_match(&self, address: IpAddr) -> u32 {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|it| self.routes.get(&it)).copied().unwrap_or(NO_GROUP)
    }
}

fn address(is_ipv6: bool, bits: u128) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from_bits(bits).into(),
        false => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
    }
}

#[test]
fn it_gives_the_longest_match_or_none_while_routes_come_and_go() {
    let mut random = fastrand::Rng::with_seed(3);
    for round in 0..60 {
        // With so little room, it passes only if buckets are used again.
        let (mut table, is_ipv6) = (Table::with_room(400), round % 2 == 0);
        let width = if is_ipv6 { 128 } else { 32 };
        // Addresses differ in a few bits, so that prefixes nest and touch.
        let mask = (0..8).fold(0, |mask, _| mask | 1_u128 << (127 - random.u8(..width)));
        let background = [0, u128::MAX, random.u128(..)][round % 3];
        for step in 0..200 {
            let drawn = address(is_ipv6, background ^ random.u128(..) & mask);
            let drawn = IpNet::new_assert(drawn, random.u8(6..=width)).trunc();
            match random.choice(table.routes.keys().copied()).filter(|_| step % 3 == 0) {
                Some(old) => table.set(old, None),
                None => table.set(drawn, Some(random.u32(..5))),
            }
            let is_settled = step % 4 == 0;
            assert!(!is_settled || table.settle());
            let edges = table.routes.keys().chain([&drawn]).flat_map(|&prefix| bounds(prefix));
            for bits in edges.flat_map(|it| [it.wrapping_sub(1), it, it.wrapping_add(1)]) {
                let address = address(is_ipv6, bits);
                let (found, wanted) = (table.search(address), table.longest_match(address));
                let is_right = found.map_or(!is_settled, |found| found == wanted);
                assert!(is_right, "{address} has {found:?}, not {wanted}, in {:?}", table.routes);
            }
        }
    }
}

#[test]
fn a_default_route_covers_its_own_family_alone() {
    let mut table = Table::with_room(1);
    table.set("0.0.0.0/0".parse().unwrap(), Some(7));
    let found = ["0.0.0.0", "255.255.255.255", "::"].map(|it| table.search(it.parse().unwrap()));
    assert_eq!(found, [Some(7), Some(7), Some(NO_GROUP)]);
}

#[test]
fn a_block_without_room_stays_with_the_trie_and_takes_none() {
    let mut table = Table::with_room(2);
    (0..20).for_each(|it| table.set(format!("10.0.{it}.0/24").parse().unwrap(), Some(it)));
    table.set("11.0.0.0/24".parse().unwrap(), Some(1));
    assert!(!table.settle());
    let found = ["10.0.3.1", "11.0.0.1"].map(|it| table.search(it.parse().unwrap()));
    assert_eq!(found, [None, Some(1)]);
}
