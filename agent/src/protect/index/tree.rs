//! Builds one block's tree of buckets.

use sidestep_dataplane_ebpf::route_index::{Answer, BLOCK_BITS, WINDOW_BITS};
use sidestep_dataplane_ebpf::router::Bucket;

use super::pool::Pool;
use crate::spans::{Span, bucket_of};

struct Builder<'a> {
    pool: &'a mut Pool,
    taken: Vec<u32>,
}

/// Returns the tree's root, if there is room for the tree. The spans cover all addresses.
pub(super) fn build(pool: &mut Pool, [first, last]: [u128; 2], spans: &[Span]) -> Option<Answer> {
    let after = |address| spans.partition_point(|&(start, _)| start <= address);
    let at_start = spans[after(first) - 1].1;
    let later = &spans[after(first)..after(last)];
    let mut builder = Builder { pool, taken: Vec::new() };
    let root = builder.tree(BLOCK_BITS, at_start, later);
    if root.is_none() {
        builder.pool.give_back(builder.taken);
    }
    root
}

impl Builder<'_> {
    /// Builds the tree for addresses that share their first `known` bits. `at_start` is the answer
    /// for the first of them, and `later` has the spans that start after it.
    fn tree(&mut self, known: u32, at_start: u32, later: &[Span]) -> Option<Answer> {
        let place = |span: &Span| (span.0 << known >> (128 - WINDOW_BITS)) as u32;
        let is_aligned = |span: &Span| span.0 << known << WINDOW_BITS == 0;
        // Each part is the place at which it starts, and its answer.
        let mut parts = vec![(0, at_start)];
        let mut current = at_start;
        for alike in later.chunk_by(|a, b| place(a) == place(b)) {
            let here = place(&alike[0]);
            let mut finer = alike;
            if is_aligned(&alike[0]) {
                current = alike[0].1;
                finer = &alike[1..];
            }
            parts.pop_if(|(start, _)| *start == here);
            let Some(&(_, last)) = finer.last() else {
                parts.push((here, current));
                continue;
            };
            let subtree = self.tree(known + WINDOW_BITS, current, finer)?;
            parts.push((here, subtree.in_next_window().0));
            if here < Bucket::LAST_PLACE {
                parts.push((here + 1, last));
            }
            current = last;
        }
        while parts.len() > 1 {
            parts = parts.chunks(Bucket::PARTS).map(|it| self.part(it)).collect::<Option<_>>()?;
        }
        Some(Answer(parts[0].1))
    }

    fn part(&mut self, parts: &[(u32, u32)]) -> Option<(u32, u32)> {
        let number = self.pool.add(bucket_of(parts))?;
        self.taken.push(number);
        Some((parts[0].0, Answer::of_bucket(number).0))
    }
}
