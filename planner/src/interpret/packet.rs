//! A packet, as the rules see it.

use crate::Label;
use crate::ir::{CopyPath, MAX_REPAIRS, PrefixRule, Stack};

/// The part of a packet that routers act on and change.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Packet {
    pub stack: Stack,
    pub repairs: u8,
    /// Matters only while the stack has two labels or more.
    pub keep_waypoints: bool,
    /// One of a hitless packet's two copies. It has a control word, so the IGP cannot route it.
    pub is_copy: bool,
}

/// A `SmallVec` clones itself item by item, which would be a tenth of the verifier's time.
impl Clone for Packet {
    #[inline]
    fn clone(&self) -> Self {
        let stack = match self.stack[..] {
            [only] => Stack::from_buf_and_len([only; 4], 1),
            [top, bottom] => Stack::from_buf_and_len([top, bottom, bottom, bottom], 2),
            _ => Stack::from_slice(&self.stack),
        };
        Self { stack, ..*self }
    }
}

impl Packet {
    /// The packet as a prefix's rule labels it, when it is not replicated.
    pub fn pushed(rule: &PrefixRule) -> Self {
        Self { stack: rule.push.clone(), keep_waypoints: rule.keep_waypoints, ..Self::default() }
    }

    /// One copy of a hitless packet. It has no repairs left and keeps its waypoints, which holds it
    /// to its path.
    pub fn copy(path: &CopyPath) -> Self {
        let stack = [path.adjacency].into_iter().chain(path.labels.iter().copied()).collect();
        Self { stack, repairs: MAX_REPAIRS, keep_waypoints: true, is_copy: true }
    }

    pub(super) fn replace_top(&mut self, labels: &[Label]) {
        self.stack.remove(0);
        self.stack.insert_from_slice(0, labels);
    }
}
