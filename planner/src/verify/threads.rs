//! Threads with room for deep recursion.

/// A walk recurses once a hop, and a ring of thousands of routers has paths that long.
const STACK_BYTES: usize = 256 << 20;

pub(crate) fn on_deep_stacks<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    match rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES).build() {
        Ok(pool) => pool.install(work),
        Err(_) => work(),
    }
}
