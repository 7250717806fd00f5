//! Waits as long as FRR may take with a full table.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::interrupt;

const PATIENCE: Duration = Duration::from_secs(600);

pub(super) fn wait_until(what: &str, mut is_so: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !is_so()? {
        ensure!(started.elapsed() < PATIENCE, "it never came about that {what}");
        interrupt::check()?;
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
