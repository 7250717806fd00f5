//! What the user has set up around forwarding: qdiscs, firewalls and IPsec.

use std::io;

use nix::sys::socket::SockFlag;

use super::Netlink;
use super::raw::{Body, attribute, number, text};

/// From `linux/netfilter/nf_tables.h` and `linux/xfrm.h`.
const GET_CHAIN: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const GET_IPSEC_POLICY: u16 = 0x15;

/// A chain of nftables that packets enter by a hook.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Its table's name, and its own.
    pub name: String,
    /// Whether it sits on an interface, where it sees labelled frames too.
    pub is_on_interface: bool,
    pub sees_transit: bool,
    pub is_nat: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Qdisc {
    pub ifindex: u32,
    pub kind: String,
    /// The kernel gives a handle only to a qdisc that somebody has added.
    pub is_default: bool,
}

impl Netlink {
    pub fn qdiscs(&self) -> io::Result<Vec<Qdisc>> {
        self.list(libc::RTM_GETQDISC, &Body(vec![0; 20]), |body| {
            Some(Qdisc {
                ifindex: number(body.get(4..)?)?,
                kind: text(attribute(body.get(20..)?, libc::TCA_KIND)?),
                is_default: number(body.get(8..)?)? == 0,
            })
        })
    }

    /// A socket that hears of changes to nftables. `None` on a kernel without netfilter.
    pub fn follow_firewall() -> Option<Self> {
        let group = 1 << (libc::NFNLGRP_NFTABLES - 1);
        Self::bound(libc::NETLINK_NETFILTER, group, SockFlag::SOCK_NONBLOCK).ok()
    }

    pub fn firewall_chains() -> io::Result<Vec<Chain>> {
        list_if_built_in(libc::NETLINK_NETFILTER, GET_CHAIN, &Body(vec![0; 4]), read_chain)
    }

    pub fn has_ipsec_policies() -> io::Result<bool> {
        let (protocol, body) = (libc::NETLINK_XFRM, Body::default());
        Ok(!list_if_built_in(protocol, GET_IPSEC_POLICY, &body, |_| Some(()))?.is_empty())
    }
}

/// A kernel that lacks a subsystem has nothing in its tables.
fn list_if_built_in<T>(
    protocol: libc::c_int,
    kind: u16,
    body: &Body,
    read: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    let lacking = [libc::EPROTONOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL].map(Some);
    match Netlink::bound(protocol, 0, SockFlag::empty()).and_then(|it| it.list(kind, body, read)) {
        Err(error) if lacking.contains(&error.raw_os_error()) => Ok(Vec::new()),
        outcome => outcome,
    }
}

fn read_chain(body: &[u8]) -> Option<Chain> {
    let (family, parts) = (i32::from(*body.first()?), body.get(4..)?);
    let [table, name, hook, kind] =
        [NFTA_CHAIN_TABLE, NFTA_CHAIN_NAME, NFTA_CHAIN_HOOK, NFTA_CHAIN_TYPE]
            .map(|kind| attribute(parts, kind));
    let hook = i32::from_be_bytes(*attribute(hook?, NFTA_HOOK_HOOKNUM)?.first_chunk()?);
    let is_on_interface = family == libc::NFPROTO_NETDEV || hook == libc::NF_INET_INGRESS;
    let is_of_ip = [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6].contains(&family);
    let is_local = [libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT].contains(&hook);
    Some(Chain {
        name: format!("{} {}", text(table?), text(name?)),
        is_on_interface,
        sees_transit: is_on_interface || is_of_ip && !is_local,
        is_nat: kind.is_some_and(|kind| text(kind) == "nat"),
    })
}
