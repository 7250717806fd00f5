//! What zebra has said of the routes that it may have resolved over an IGP's next hops.

use std::collections::HashMap;

use ipnet::IpNet;

use crate::Via;
use crate::kernel::Key;
use crate::key_map::KeySet;
use crate::shared_map::SharedMap;

/// zebra is asked about this many routes at once. The others wait here, where a newer route or
/// BGP's own paths can still make them needless.
const MOST_OPEN_QUESTIONS: usize = 64;

#[derive(Default)]
pub(crate) struct Resolutions {
    /// Empty for a route that is not recursive.
    answers: SharedMap<Via>,
    unasked: KeySet,
    /// The unanswered questions, and whether each is still about the kernel's present route.
    open: HashMap<IpNet, bool>,
}

impl Resolutions {
    /// zebra's answer for a prefix. If there is none yet, zebra will be asked.
    pub(crate) fn get(&mut self, prefix: IpNet) -> Option<&[Via]> {
        let answer = self.answers.get(Key::main(prefix));
        if answer.is_none() && !self.open.contains_key(&prefix) {
            self.unasked.insert(Key::main(prefix), ());
        }
        answer
    }

    pub(crate) fn forget(&mut self, prefix: IpNet) {
        self.answers.set(Key::main(prefix), None);
        self.unasked.remove(Key::main(prefix));
        if let Some(is_current) = self.open.get_mut(&prefix) {
            *is_current = false;
        }
    }

    pub(crate) fn forget_all(&mut self) {
        (self.answers, self.unasked) = Default::default();
        self.open.values_mut().for_each(|is_current| *is_current = false);
    }

    pub(crate) fn next_question(&mut self) -> Option<IpNet> {
        if self.open.len() >= MOST_OPEN_QUESTIONS {
            return None;
        }
        let prefix = self.unasked.pop()?.in_main()?;
        self.open.insert(prefix, true);
        Some(prefix)
    }

    pub(crate) fn answer(&mut self, prefix: IpNet, vias: Vec<Via>) {
        if self.open.remove(&prefix) == Some(true) {
            self.answers.set(Key::main(prefix), Some(vias));
        }
    }
}
