//! How long planning and verifying take.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::Bench;
use crate::sheet::{Sheet, cell, median};

const RUNS: usize = 3;

/// What a command takes: its median time, and its peak memory.
#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    megabytes: f64,
}

fn time(bench: &Bench, arguments: &[&str]) -> Result<Cost> {
    let (mut seconds, mut megabytes) = (Vec::new(), 0.0_f64);
    for _ in 0..RUNS {
        let started = Instant::now();
        let child = Command::new(&bench.sidestep)
            .args(arguments)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        // SAFETY: the structure holds only integers, for which zero is valid.
        let (mut status, mut usage) = (0, unsafe { std::mem::zeroed::<libc::rusage>() });
        // SAFETY: both pointers are to live values.
        let waited = unsafe { libc::wait4(child.id() as i32, &mut status, 0, &mut usage) };
        ensure!(waited > 0 && status == 0, "sidestep {} failed", arguments.join(" "));
        seconds.push(started.elapsed().as_secs_f64());
        megabytes = megabytes.max(usage.ru_maxrss as f64 * 1024.0 / 1e6);
    }
    Ok(Cost { seconds: median(&seconds), megabytes })
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Planner");
    let show = |Cost { seconds, megabytes }| {
        cell!("{seconds:.2} s, {megabytes:.0} MB", seconds = seconds, megabytes = megabytes)
    };
    for (source, seconds, megabytes) in [("grid:32x32", 2.0, 500.0), ("grid:100x100", 60.0, 1000.0)]
    {
        let took = time(bench, &["plan", source])?;
        let target = format!("{seconds} s and {megabytes} MB");
        sheet.target(
            &format!("`plan {source}`"),
            show(took),
            "",
            &target,
            took.seconds <= seconds && took.megabytes <= megabytes,
        );
    }
    for source in ["grid:20x20", "grid:32x32"] {
        let (plan, verify) = (time(bench, &["plan", source])?, time(bench, &["verify", source])?);
        let ours =
            show(verify).and(cell!("{times:.1} times", times = verify.seconds / plan.seconds));
        let (peer, is_met) = (show(plan).of("`plan`"), verify.seconds <= 3.0 * plan.seconds);
        sheet.target(&format!("`verify {source}`"), ours, peer, "3 times", is_met);
    }
    let took = time(bench, &["verify", &bench.sndlib("germany50")])?;
    sheet.target("`verify germany50`", show(took), "", "1 s", took.seconds <= 1.0);
    for file in &bench.files {
        let name = file.rsplit('/').next().unwrap_or(file);
        for verb in ["plan", "verify"] {
            sheet.figure(&format!("`{verb} {name}`"), show(time(bench, &[verb, file])?), "");
        }
    }

    let folder = tempfile::tempdir()?;
    let matrix = folder.path().join("demands.csv");
    let pairs = (1..=100).flat_map(|from| {
        (1..=100).filter(move |&to| to != from).map(move |to| format!("R{from},R{to},1M\n"))
    });
    std::fs::write(
        &matrix,
        ["from,to,rate\n".into()].into_iter().chain(pairs).collect::<String>(),
    )?;
    let balanced =
        time(bench, &["plan", "grid:10x10", "--balance", "--demands", &matrix.to_string_lossy()])?;
    sheet.target(
        "Balanced backups for all of a 10x10 grid, 9,900 demands",
        show(balanced),
        "",
        "1 s",
        balanced.seconds <= 1.0,
    );
    Ok(())
}
