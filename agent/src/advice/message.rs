//! The message, as it follows an Ethernet header. Numbers are big-endian.
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 4 | `SDS1` |
//! | 1 | kind: 1 blocked, 2 detour, 3 use the IGP, 4 withdrawn, 5 acknowledged |
//! | 1 | hops left |
//! | 1, 1 | address family (4 or 6), prefix length |
//! | 4 | serial number, which an acknowledgement echoes |
//! | 4, 4 | the origin's node SID, and the id that it chose |
//! | 4 | the egress's node SID |
//! | 16 | address; one of IPv4 is mapped |
//! | 4, 4 each | the number of a detour's labels, and the labels |

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use sidestep_planner::interpret::Advice;
use sidestep_planner::{Depth, Label};

const MAGIC: [u8; 4] = *b"SDS1";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    pub serial: u32,
    pub egress: Label,
    pub prefix: IpNet,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Notice {
    pub advice: Advice,
    /// The node SID of the router that found the dead end. It and `id` stay the same upstream.
    pub origin: u32,
    pub id: u32,
    pub hops_left: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    Notice(Notice),
    Withdrawn,
    Acknowledged,
}

impl Message {
    pub(super) fn write(&self) -> Vec<u8> {
        let (kind, notice, labels) = match &self.body {
            Body::Notice(notice) => match &notice.advice {
                Advice::Blocked => (1, Some(notice), &[][..]),
                Advice::Detour(labels) => (2, Some(notice), &labels[..]),
                Advice::UseIgp => (3, Some(notice), &[][..]),
            },
            Body::Withdrawn => (4, None, &[][..]),
            Body::Acknowledged => (5, None, &[][..]),
        };
        let (hops_left, origin, id) = notice.map_or((0, 0, 0), |n| (n.hops_left, n.origin, n.id));
        let (family, address) = match self.prefix.addr() {
            IpAddr::V4(address) => (4, address.to_ipv6_mapped()),
            IpAddr::V6(address) => (6, address),
        };
        let mut bytes = [MAGIC, [kind, hops_left, family, self.prefix.prefix_len()]].concat();
        bytes.extend(
            [self.serial, origin, id, self.egress.get()].into_iter().flat_map(u32::to_be_bytes),
        );
        bytes.extend(address.octets());
        bytes.extend((labels.len() as u32).to_be_bytes());
        bytes.extend(labels.iter().flat_map(|label| label.get().to_be_bytes()));
        bytes
    }

    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let (&[kind, hops_left, family, length], rest) =
            bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let word = |index: usize| Some(u32::from_be_bytes(*rest.as_chunks().0.get(index)?));
        let address = Ipv6Addr::from(*rest.get(16..)?.first_chunk::<16>()?);
        let address = match family {
            4 => address.to_ipv4_mapped()?.into(),
            6 => address.into(),
            _ => return None,
        };
        let origin = word(1)?;
        let id = word(2)?;
        let count = word(8)? as usize;
        let notice = |advice| Body::Notice(Notice { advice, origin, id, hops_left });
        let body = match kind {
            1 => notice(Advice::Blocked),
            2 if (1..=Depth::MAX.get().into()).contains(&count) => {
                let labels = (0..count).map(|index| Label::new(word(9 + index)?).ok());
                notice(Advice::Detour(labels.collect::<Option<_>>()?))
            }
            3 => notice(Advice::UseIgp),
            4 => Body::Withdrawn,
            5 => Body::Acknowledged,
            _ => return None,
        };
        let prefix = IpNet::new(address, length).ok()?.trunc();
        Some(Self { serial: word(0)?, egress: Label::new(word(3)?).ok()?, prefix, body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_reads_back_and_a_damaged_one_never_reads_as_the_same() {
        let advice = Advice::Detour([Label::MAX, Label::MIN].into_iter().collect());
        let body = Body::Notice(Notice { advice, origin: 101, id: 7, hops_left: 9 });
        let message =
            Message { serial: 3, egress: Label::MIN, prefix: "10.1.1.1/32".parse().unwrap(), body };
        let bytes = message.write();
        assert_eq!(Message::read(&bytes).as_ref(), Some(&message));
        for at in 0..bytes.len() {
            assert_eq!(Message::read(&bytes[..at]), None);
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x81;
            assert_ne!(Message::read(&damaged).as_ref(), Some(&message));
        }
    }
}
