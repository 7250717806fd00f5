//! What user space needs to load the programs.

mod mapped;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader};
pub use mapped::{Mapped, Zeroed};

use crate::protect::{Group, OwnAddress, RouteEntry, RouteKey};
use crate::router::{AdviceKey, Counters, Labels, PrefixKey, ServiceCounters};

/// The oldest kernel that the programs are tested on.
pub const OLDEST_KERNEL: [u32; 2] = [6, 1];
/// How much of a verifier's log goes into the error.
const LAST_LINES: usize = 5;

/// The forwarding program, as `cargo xtask ebpf` built it.
pub static ROUTER_OBJECT: &[u8] = aya::include_bytes_aligned!("../../prebuilt/router.o");

/// The programs that protect the kernel's own forwarding.
pub static PROTECT_OBJECT: &[u8] = aya::include_bytes_aligned!("../../prebuilt/protect.o");

/// The lab's wire, and the peers of the speed benchmark.
pub static WIRE_OBJECT: &[u8] = aya::include_bytes_aligned!("../../prebuilt/wire.o");

macro_rules! plain_data {
    ($($layout:ty),*) => {$(
        // SAFETY: the type is `repr(C)`, holds only integers, and has no padding.
        unsafe impl aya::Pod for $layout {}
    )*};
}

plain_data!(
    AdviceKey,
    Counters,
    Group,
    Labels,
    OwnAddress,
    PrefixKey,
    RouteEntry,
    RouteKey,
    ServiceCounters
);

/// aya's `new` always parses the kernel's BTF, which our programs do not need. That takes a fifth of
/// an agent's start, so it is done on a thread to which the file is hidden.
pub fn new_loader<'a>() -> EbpfLoader<'a> {
    let without_btf = || {
        // SAFETY: the path is a C string. Only this thread's root changes, and the thread then ends.
        _ = unsafe { libc::unshare(libc::CLONE_FS) == 0 && libc::chroot(c"/proc".as_ptr()) == 0 };
        EbpfLoader::new()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, without_btf).ok();
        thread.and_then(|thread| thread.join().ok()).unwrap_or_default()
    })
}

/// Creates an object's maps, and has the kernel verify each of its programs.
pub fn load(loader: &mut EbpfLoader, object: &[u8]) -> Result<Ebpf> {
    let mut loaded = create_maps(loader, object)?;
    verify(&mut loaded, |_| true)?;
    Ok(loaded)
}

pub fn create_maps(loader: &mut EbpfLoader, object: &[u8]) -> Result<Ebpf> {
    loader.btf(None).load(object).context("cannot create the BPF maps")
}

/// Has the kernel verify the programs with these names, unless it has done so before.
pub fn verify(object: &mut Ebpf, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    for (name, program) in object.programs_mut() {
        let outcome = match program {
            _ if !is_wanted(name) || program.fd().is_ok() => Ok(()),
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        outcome.map_err(|error| refusal(name, error))?;
    }
    Ok(())
}

/// Has the kernel verify every program that there is, and returns their names.
pub fn try_every_program() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for object in [ROUTER_OBJECT, PROTECT_OBJECT, WIRE_OBJECT] {
        let loaded = load(&mut new_loader(), object)?;
        names.extend(loaded.programs().map(|(name, _)| name.to_owned()));
    }
    names.sort();
    Ok(names)
}

fn refusal(program: &str, error: ProgramError) -> anyhow::Error {
    let headline = format!("the kernel refused the XDP program {program:?}");
    let ProgramError::LoadError { io_error, verifier_log } = error else {
        return anyhow::Error::from(error).context(headline);
    };
    let log = verifier_log.to_string();
    let lines: Vec<_> = log.lines().filter(|line| !line.is_empty()).collect();
    if lines.is_empty() {
        return anyhow!("{headline}: {io_error}");
    }
    let end = lines[lines.len().saturating_sub(LAST_LINES)..].join("\n  ");
    let whole = match save(&log) {
        Ok(path) => format!("The whole log is in {}", path.display()),
        Err(error) => format!("The whole log cannot be saved: {error}"),
    };
    anyhow!("{headline}: {io_error}. Its verifier ends with:\n  {end}\n{whole}")
}

/// Saves the log as a temporary file. The agent's own folder would be removed with a lab that fails
/// to start.
fn save(log: &str) -> Result<PathBuf> {
    let mut file =
        tempfile::Builder::new().prefix("sidestep-verifier-").suffix(".log").tempfile()?;
    file.write_all(log.as_bytes())?;
    Ok(file.keep()?.1)
}
