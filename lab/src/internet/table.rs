//! A routing table that resembles the Internet's, and is the same for each size.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use ipnet::IpNet;

/// Each length with its rough share of a real table, in ten thousands.
const IPV4_LENGTHS: [(u8, usize); 14] = [
    (11, 1),
    (12, 3),
    (13, 6),
    (14, 12),
    (15, 22),
    (16, 140),
    (17, 86),
    (18, 140),
    (19, 260),
    (20, 460),
    (21, 540),
    (22, 1150),
    (23, 1030),
    (24, 6150),
];
const IPV6_LENGTHS: [(u8, usize); 12] = [
    (29, 250),
    (32, 1150),
    (33, 200),
    (34, 200),
    (36, 400),
    (38, 150),
    (40, 1000),
    (42, 150),
    (44, 1000),
    (46, 400),
    (47, 400),
    (48, 4700),
];

/// Sorted, with IPv4 first. Half of the prefixes are drawn inside a shorter one, and more fall there.
pub fn table(ipv4: usize, ipv6: usize) -> Vec<IpNet> {
    let random = &mut Rng::with_seed(1);
    let ipv4 = draw(ipv4, &IPV4_LENGTHS, random, |random| {
        // The labs' own networks are in 10.0.0.0/8.
        let first = random.choice([1..10, 11..127, 128..224]).unwrap_or(1..10);
        Ipv4Addr::from_bits(random.u32(first) << 24 | random.u32(..1 << 24)).into()
    });
    let ipv6 = draw(ipv6, &IPV6_LENGTHS, random, |random| {
        Ipv6Addr::from_bits(random.u128(0x2400 << 112..0x2c10 << 112)).into()
    });
    ipv4.into_iter().chain(ipv6).collect()
}

fn draw(
    count: usize,
    lengths: &[(u8, usize)],
    random: &mut Rng,
    anywhere: fn(&mut Rng) -> IpAddr,
) -> BTreeSet<IpNet> {
    let (mut prefixes, mut share_so_far) = (BTreeSet::new(), 0);
    for &(length, share) in lengths {
        let shorter = Vec::from_iter(prefixes.iter().copied());
        share_so_far += share;
        while prefixes.len() < count * share_so_far / 10_000 {
            let around = random.choice(&shorter).filter(|_| random.bool());
            let address = match around {
                Some(&around) => address_in(around, random),
                None => anywhere(random),
            };
            prefixes.insert(IpNet::new_assert(address, length).trunc());
        }
    }
    prefixes
}

pub fn address_in(prefix: IpNet, random: &mut Rng) -> IpAddr {
    match prefix {
        IpNet::V4(it) => {
            (it.network() | Ipv4Addr::from_bits(random.u32(..)) & it.hostmask()).into()
        }
        IpNet::V6(it) => {
            (it.network() | Ipv6Addr::from_bits(random.u128(..)) & it.hostmask()).into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_the_sizes_asked_for_and_nested_prefixes() {
        let table = table(5000, 1000);
        assert_eq!(table.partition_point(|it| it.addr().is_ipv4()), 5000);
        let all = BTreeSet::from_iter(&table);
        let is_nested = |prefix: &&IpNet| {
            std::iter::successors(prefix.supernet(), IpNet::supernet).any(|it| all.contains(&it))
        };
        assert!(
            all.len() == 6000 && (2400..3600).contains(&table.iter().filter(is_nested).count())
        );
    }
}
