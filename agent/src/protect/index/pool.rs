//! Hands out the index's buckets, and takes them back once no packet can be reading them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::route_index::Answer;
use sidestep_dataplane_ebpf::router::Bucket;

pub(super) const CERTAINLY_IDLE: Duration = Duration::from_millis(250);

pub(super) struct Pool {
    pub buckets: Mapped<Bucket>,
    /// No bucket from this number on has ever been used.
    fresh: u32,
    free: Vec<u32>,
    /// The roots of trees that have gone out of use, and when each will be idle.
    retired: VecDeque<(Instant, Answer)>,
}

impl Pool {
    pub(super) fn new(buckets: Mapped<Bucket>) -> Self {
        Self { buckets, fresh: 0, free: Vec::new(), retired: VecDeque::new() }
    }

    /// Returns the bucket's number, if there is room for it.
    pub(super) fn add(&mut self, bucket: Bucket) -> Option<u32> {
        let number = self.free.pop().or_else(|| self.take_fresh())?;
        self.buckets.write(number as usize, &[bucket]);
        Some(number)
    }

    fn take_fresh(&mut self) -> Option<u32> {
        let number = self.fresh;
        if number as usize >= self.buckets.len() {
            return None;
        }
        self.fresh += 1;
        Some(number)
    }

    /// Frees buckets at once. No packet may have seen them.
    pub(super) fn give_back(&mut self, numbers: Vec<u32>) {
        self.free.extend(numbers);
    }

    pub(super) fn retire(&mut self, now: Instant, root: Answer) {
        if root.bucket().is_some() {
            self.retired.push_back((now + CERTAINLY_IDLE, root));
        }
    }

    pub(super) fn expects_more(&self) -> bool {
        !self.retired.is_empty()
    }

    pub(super) fn reclaim(&mut self, now: Instant) {
        while let Some((_, root)) = self.retired.pop_front_if(|(due, _)| now >= *due) {
            self.free_tree(root);
        }
    }

    fn free_tree(&mut self, root: Answer) {
        let Some(number) = root.bucket() else { return };
        let answers = self.buckets[number as usize].actions;
        answers.into_iter().for_each(|answer| self.free_tree(Answer(answer)));
        self.free.push(number);
    }
}
