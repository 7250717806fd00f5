//! What the steps of the program return.
//!
//! A call between BPF functions returns one integer. So a step that may have more to say than a
//! [`Verdict`] has a type of its own, which puts its codes above the kernel's.

use aya_ebpf::bindings::xdp_action;

/// What the kernel is to do with the frame.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Verdict(pub u32);

impl Verdict {
    pub(crate) const ABORTED: Self = Self(xdp_action::XDP_ABORTED);
    pub(crate) const DROP: Self = Self(xdp_action::XDP_DROP);
    pub(crate) const PASS: Self = Self(xdp_action::XDP_PASS);
    pub(crate) const TX: Self = Self(xdp_action::XDP_TX);
    pub(crate) const REDIRECT: Self = Self(xdp_action::XDP_REDIRECT);
}

/// How a stage of the general path ends: with a verdict, or by naming the next stage.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub(crate) struct Outcome(pub u32);

impl Outcome {
    /// The rules have no path without suspect ports, so the packet starts again and takes them.
    pub(crate) const START_AGAIN: Self = Self(32);
    /// The frame has been read, and its labels are to be looked up.
    pub(crate) const FOLLOW_RULES: Self = Self(33);
}

impl From<Verdict> for Outcome {
    #[inline(always)]
    fn from(verdict: Verdict) -> Self {
        Self(verdict.0)
    }
}

/// What the lookup of one label leads to.
#[derive(Clone, Copy)]
pub(crate) enum Next {
    /// The stack has changed, so its new top is looked up.
    Again,
    Send,
    /// No repair is left, so the packet takes the IGP's route or is dropped.
    LastRungs,
    Done(Outcome),
}

impl Next {
    /// No [`Outcome`] has a number from 16 to 18.
    #[inline(always)]
    pub(crate) const fn number(self) -> u32 {
        match self {
            Self::Again => 16,
            Self::Send => 17,
            Self::LastRungs => 18,
            Self::Done(outcome) => outcome.0,
        }
    }

    #[inline(always)]
    pub(crate) const fn from_number(number: u32) -> Self {
        match number {
            16 => Self::Again,
            17 => Self::Send,
            18 => Self::LastRungs,
            outcome => Self::Done(Outcome(outcome)),
        }
    }
}

impl From<Verdict> for Next {
    #[inline(always)]
    fn from(verdict: Verdict) -> Self {
        Self::Done(verdict.into())
    }
}
