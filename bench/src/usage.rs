//! The CPU time and the memory that a process takes.

use std::time::{Duration, Instant};

use anyhow::Result;

fn cpu_time(pid: i32) -> Result<Duration> {
    let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
        let figures = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(Duration::from_nanos(figures.split(' ').next().unwrap_or_default().parse()?))
    };
    std::fs::read_dir(format!("/proc/{pid}/task"))?.map(of_thread).sum()
}

/// The sum of some lines of a file in /proc, in MB.
pub(crate) fn megabytes(file: &str, names: &[&str]) -> Result<f64> {
    let text = std::fs::read_to_string(file)?;
    let lines =
        text.lines().filter_map(|line| line.split_once(':')).filter(|it| names.contains(&it.0));
    let lines: Vec<_> = lines.collect();
    anyhow::ensure!(lines.len() == names.len(), "{file} lacks one of {names:?}");
    let kibibytes =
        lines.iter().map(|(_, value)| value.trim_end_matches("kB").trim().parse::<f64>());
    Ok(kibibytes.sum::<Result<f64, _>>()? * 1024.0 / 1e6)
}

/// The share of a core that a process takes while `work` runs.
pub(crate) fn percent_of_core(pid: i32, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (started, before) = (Instant::now(), cpu_time(pid)?);
    work()?;
    Ok(100.0 * (cpu_time(pid)? - before).as_secs_f64() / started.elapsed().as_secs_f64())
}

/// Waits long enough for a share of a core to be steady.
pub(crate) fn rest() -> Result<()> {
    std::thread::sleep(Duration::from_secs(10));
    Ok(())
}
