//! Reads fields from bytes that may end anywhere.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(super) struct Malformed(pub &'static str);

pub(super) type Result<T> = std::result::Result<T, Malformed>;

#[derive(Clone, Copy)]
pub(super) struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    pub(super) fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn take(&mut self, length: usize) -> Result<Self> {
        let (taken, rest) =
            self.0.split_at_checked(length).ok_or(Malformed("a field is cut short"))?;
        self.0 = rest;
        Ok(Self(taken))
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let taken = self.take(N)?;
        Ok(std::array::from_fn(|at| taken.0[at]))
    }

    pub(super) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A field whose length comes before it, in one byte or in two.
    pub(super) fn counted(&mut self, has_long_length: bool) -> Result<Self> {
        let length = if has_long_length { self.u16()? } else { self.u8()?.into() };
        self.take(length.into())
    }

    /// BMP gives either family 16 bytes.
    pub(super) fn padded_address(&mut self, is_ipv6: bool) -> Result<IpAddr> {
        let address = Ipv6Addr::from(self.array::<16>()?);
        Ok(if is_ipv6 {
            address.into()
        } else {
            Ipv4Addr::from_bits(address.to_bits() as u32).into()
        })
    }
}
