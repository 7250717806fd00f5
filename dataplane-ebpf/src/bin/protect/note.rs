//! What one of our programs tells the next about a packet.

/// It travels in the packet's `tc_index`, which firewalls and routing rules cannot see.
///
/// It names the group of the packet's incoming label, or the neighbour that the packet has come
/// from, or is one of the constants.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(transparent)]
pub(crate) struct Note(pub u32);

impl Note {
    pub(crate) const NONE: Self = Self(0);
    /// The packet's labels showed that another exit router had repaired it.
    pub(crate) const REPAIRED: Self = Self(0xff00);
    /// The packet's next hop has been chosen.
    pub(crate) const DECIDED: Self = Self(0xffff);

    /// Every note of ours has this bit. A group's id is added to it.
    const OURS: u32 = 0x8000;
    /// A port's number is added to this. The notes of groups are below it.
    const FIRST_SENDER: u32 = 0xfe00;

    /// There is no note for a group whose id is too large.
    #[inline(always)]
    pub(crate) fn of_group(id: u32) -> Self {
        Self(if id < Self::FIRST_SENDER - Self::OURS { Self::OURS | id } else { 0 })
    }

    #[inline(always)]
    pub(crate) fn of_sender(port: u32) -> Self {
        Self(Self::FIRST_SENDER + port)
    }

    #[inline(always)]
    pub(crate) fn is_ours(self) -> bool {
        self.0 & Self::OURS != 0
    }

    #[inline(always)]
    pub(crate) fn names_group(self) -> bool {
        self.0 != 0 && self.0 < Self::FIRST_SENDER
    }

    #[inline(always)]
    pub(crate) fn group(self) -> u32 {
        self.0 & !Self::OURS
    }

    /// The caller has ruled out [`Note::REPAIRED`] and [`Note::DECIDED`].
    #[inline(always)]
    pub(crate) fn names_sender(self) -> bool {
        self.0 >= Self::FIRST_SENDER
    }

    /// The port of the neighbour that the packet has come from.
    #[inline(always)]
    pub(crate) fn sender(self) -> u32 {
        self.0 - Self::FIRST_SENDER
    }
}
