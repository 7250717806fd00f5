//! Sets up, builds, tests, benchmarks and packages Sidestep.

mod ebpf;
mod files;
mod frr;
mod kernels;
mod p4;
mod package;
mod prebuilt;
mod releases;
mod setup;
mod shell;
mod tasks;
mod testing;
mod trixie;

use std::process::ExitCode;

const USAGE: &str = "\
Usage: cargo xtask TASK

  run [FILE] [OPTIONS]      Build a network, cut its links, and show the recovery
  test [FILTER]             Run the tests, and list those that were skipped
  test --kernels [FILTER]   Run those that depend on the kernel under Debian's 6.1 and 6.12, in QEMU
  test --frr 10.3 [FILTER]  Run those of FRR with Debian 13's, unpacked under target/
  bench [PART]...           Measure Sidestep beside its peers; `bench --help` lists the parts
  package                   Build a .deb
  ebpf                      Rebuild the XDP programs
  p4                        Rebuild the P4 program, with the p4c on the PATH
  python                    Set up the Python packages that tests and benchmarks use

Each installs what it needs, and asks for root only for the step that needs it.";

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let (task, rest) = (arguments.next().unwrap_or_default(), arguments.collect::<Vec<_>>());
    let outcome = match task.to_str() {
        Some("run") => tasks::demo(&rest),
        Some("test") => match rest.split_first() {
            Some((flag, filter)) if flag == "--kernels" => kernels::test(filter),
            Some((flag, rest)) if flag == "--frr" => frr::test(rest),
            _ => testing::test(&rest),
        },
        Some("bench") => tasks::bench(&rest),
        Some("package") => package::build(),
        Some("ebpf") => ebpf::build(),
        Some("p4") => p4::build(),
        Some("python") => setup::python().map(drop),
        Some("help" | "--help" | "-h") => {
            println!("{USAGE}");
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}
