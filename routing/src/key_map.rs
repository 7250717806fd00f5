//! A map from prefixes and labels that holds a full Internet table in little memory.
//!
//! Most of such a table is IPv4, of which an entry here takes four bytes and its value. It grows
//! by small steps, so it never stalls to move all its entries, as a hash table does.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use crate::kernel::Key;

pub(crate) struct KeyMap<V> {
    /// The main table's IPv4 prefixes, by their first 16 bits. Each list is sorted by its tails.
    ipv4: BTreeMap<u16, Vec<(Tail, V)>>,
    others: BTreeMap<Key, V>,
    len: usize,
}

pub(crate) type KeySet = KeyMap<()>;

/// The last 16 bits of a prefix, and then its length.
type Tail = u32;

fn split(key: Key) -> Option<(u16, Tail)> {
    let IpNet::V4(prefix) = key.in_main()? else { return None };
    let bits = prefix.addr().to_bits();
    Some(((bits >> 16) as u16, bits << 16 | u32::from(prefix.prefix_len())))
}

fn join(head: u16, tail: Tail) -> Key {
    let address = Ipv4Addr::from_bits(u32::from(head) << 16 | tail >> 16);
    Key::main(Ipv4Net::new_assert(address, tail as u8).into())
}

fn find<V>(list: &[(Tail, V)], tail: Tail) -> Result<usize, usize> {
    list.binary_search_by_key(&tail, |entry| entry.0)
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self { ipv4: BTreeMap::new(), others: BTreeMap::new(), len: 0 }
    }
}

impl<V> KeyMap<V> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn get(&self, key: Key) -> Option<&V> {
        let Some((head, tail)) = split(key) else { return self.others.get(&key) };
        let list = self.ipv4.get(&head)?;
        Some(&list[find(list, tail).ok()?].1)
    }

    pub(crate) fn insert(&mut self, key: Key, value: V) -> Option<V> {
        let old = match split(key) {
            None => self.others.insert(key, value),
            Some((head, tail)) => {
                let list = self.ipv4.entry(head).or_default();
                match find(list, tail) {
                    Ok(at) => Some(std::mem::replace(&mut list[at].1, value)),
                    Err(at) => {
                        if list.len() == list.capacity() {
                            list.reserve_exact(list.len() / 4 + 2);
                        }
                        list.insert(at, (tail, value));
                        None
                    }
                }
            }
        };
        self.len += usize::from(old.is_none());
        old
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<V> {
        let old = match split(key) {
            None => self.others.remove(&key)?,
            Some((head, tail)) => {
                let list = self.ipv4.get_mut(&head)?;
                let (_, old) = list.remove(find(list, tail).ok()?);
                if list.is_empty() {
                    self.ipv4.remove(&head);
                }
                old
            }
        };
        self.len -= 1;
        Some(old)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, &V)> {
        let ipv4 = self.ipv4.iter().flat_map(|(&head, list)| {
            list.iter().map(move |(tail, value)| (join(head, *tail), value))
        });
        ipv4.chain(self.others.iter().map(|(&key, value)| (key, value)))
    }

    /// The main table's prefixes inside one of 16 bits or more, in order.
    pub(crate) fn inside(&self, outer: IpNet) -> impl Iterator<Item = (IpNet, &V)> {
        let ipv4 = split(Key::main(outer)).and_then(|(head, tail)| {
            let list = self.ipv4.get(&head)?;
            let later = &list[list.partition_point(|entry| entry.0 < tail)..];
            Some(later.iter().map(move |(tail, value)| (join(head, *tail), value)))
        });
        let ipv6 = self.others.range(Key::main(outer)..).map(|(&key, value)| (key, value));
        ipv4.into_iter().flatten().chain(ipv6).map_while(move |(key, value)| {
            Some((key.in_main().filter(|it| outer.contains(it))?, value))
        })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.iter().map(|(key, _)| key)
    }

    pub(crate) fn retain(&mut self, mut keeps: impl FnMut(Key, &mut V) -> bool) {
        self.ipv4.retain(|&head, list| {
            list.retain_mut(|(tail, value)| keeps(join(head, *tail), value));
            !list.is_empty()
        });
        self.others.retain(|&key, value| keeps(key, value));
        self.len = self.ipv4.values().map(Vec::len).sum::<usize>() + self.others.len();
    }
}

impl KeySet {
    pub(crate) fn pop(&mut self) -> Option<Key> {
        let key = self.keys().next()?;
        self.remove(key).map(|()| key)
    }
}

impl Extend<Key> for KeySet {
    fn extend<I: IntoIterator<Item = Key>>(&mut self, keys: I) {
        keys.into_iter().for_each(|key| _ = self.insert(key, ()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_an_ordinary_map_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ours, mut plain) = (KeyMap::default(), BTreeMap::new());
        for step in 0..20_000 {
            let address = Ipv4Addr::from_bits(random.u32(..) & 0x8001_8101);
            let prefix = Ipv4Net::new_assert(address, random.u8(..=32)).trunc().into();
            let key = Key::Prefix { table: random.u32(253..255), prefix };
            match random.u8(..3) {
                0 => assert_eq!(ours.remove(key), plain.remove(&key)),
                1 => assert_eq!(ours.insert(key, step), plain.insert(key, step)),
                _ => assert_eq!(ours.get(key), plain.get(&key)),
            }
        }
        for outer in ["0.0.0.0/16", "128.1.128.0/18", "128.1.0.0/18", "9.0.0.0/18"] {
            let outer: IpNet = outer.parse().unwrap();
            let in_main = plain.iter().filter_map(|(key, step)| Some((key.in_main()?, step)));
            assert!(ours.inside(outer).eq(in_main.filter(|it| outer.contains(&it.0))));
        }
        ours.retain(|_, step| *step % 2 == 0);
        plain.retain(|_, step| *step % 2 == 0);
        assert_eq!(ours.len(), plain.len());
        assert_eq!(BTreeMap::from_iter(ours.iter().map(|(key, &step)| (key, step))), plain);
    }
}
