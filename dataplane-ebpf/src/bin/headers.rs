//! Writes the headers at the start of a frame.

use sidestep_dataplane_ebpf::frame::ETHERNET_LEN;

use crate::support::Bytes;

impl<const N: usize> Bytes<N> {
    /// The bytes must be the start of a frame. Each write covers the two spare bytes of the one
    /// before.
    #[inline(always)]
    pub(crate) fn set_ethernet(self, destination: u64, source: u64, ether_type: u16) {
        self.set::<_, 0>(destination);
        self.set::<_, 6>(source);
        self.set::<_, 12>(ether_type.to_be());
    }

    /// The bytes must be the start of a frame that has no labels.
    #[inline(always)]
    pub(crate) fn set_ip_ttl(self, family: u32, ttl: u32) {
        const TTL: usize = ETHERNET_LEN + 8;
        const CHECKSUM: usize = ETHERNET_LEN + 10;
        if family == 6 {
            return self.set::<_, { ETHERNET_LEN + 7 }>(ttl as u8);
        }
        // RFC 1624, equation 3. The protocol's byte cancels out.
        let old = u16::from(self.get::<u8, TTL>()) << 8;
        let sum = u32::from(!self.be16::<CHECKSUM>()) + u32::from(!old) + (ttl << 8);
        let sum = (sum & 0xffff) + (sum >> 16);
        self.set::<_, TTL>(ttl as u8);
        self.set::<_, CHECKSUM>((!(sum + (sum >> 16)) as u16).to_be());
    }
}
