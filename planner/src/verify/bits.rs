//! Sets of small numbers, with a bit for each.

/// Several sets, each `width` words long, in one allocation.
#[derive(Default)]
pub(super) struct BitSets {
    pub width: usize,
    words: Vec<u64>,
}

impl BitSets {
    pub(super) fn new(members: usize) -> Self {
        Self { width: members.div_ceil(64), words: Vec::new() }
    }

    pub(super) fn grow_to(&mut self, sets: usize) {
        self.words.resize(sets * self.width, 0);
    }

    pub(super) fn get(&self, set: usize) -> &[u64] {
        &self.words[set * self.width..][..self.width]
    }

    pub(super) fn insert(&mut self, set: usize, member: usize) {
        self.words[set * self.width + member / 64] |= 1 << (member % 64);
    }

    pub(super) fn include(&mut self, set: usize, other: usize) {
        let ranges = [set, other].map(|it| it * self.width..(it + 1) * self.width);
        if let Ok([ours, theirs]) = self.words.get_disjoint_mut(ranges) {
            ours.iter_mut().zip(theirs).for_each(|(ours, theirs)| *ours |= *theirs);
        }
    }
}

pub(super) fn contains(set: &[u64], member: usize) -> bool {
    set.get(member / 64).is_some_and(|word| word >> (member % 64) & 1 == 1)
}

pub(super) fn set_of(members: &[usize]) -> Vec<u64> {
    let mut set = BitSets::new(members.iter().max().map_or(0, |last| last + 1));
    set.grow_to(1);
    members.iter().for_each(|&member| set.insert(0, member));
    set.words
}

pub(super) fn overlap(a: &[u64], b: &[u64]) -> bool {
    a.iter().zip(b).any(|(a, b)| a & b != 0)
}
