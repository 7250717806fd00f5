//! Installs what a task needs and the machine lacks.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{as_root, find, output, root, run};

/// A program, and the Debian package that has it.
pub(crate) type Tool = (&'static str, &'static str);

pub(crate) const IGP: &[Tool] = &[("bird", "bird2")];

pub(crate) const BUILD: &[Tool] = &[("cc", "build-essential")];

pub(crate) const PEERS: &[Tool] =
    &[("ovs-vswitchd", "openvswitch-switch"), ("iperf3", "iperf3"), ("vtysh", "frr")];

/// What tests build networks with, here and in the guests.
pub(crate) const NETWORKING: &[Tool] = &[
    ("ip", "iproute2"),
    ("sysctl", "procps"),
    ("ping", "iputils-ping"),
    ("traceroute", "traceroute"),
    ("ethtool", "ethtool"),
    ("nft", "nftables"),
    ("wg", "wireguard-tools"),
];

pub(crate) const TESTING: &[Tool] = &[
    ("iperf3", "iperf3"),
    ("tshark", "tshark"),
    ("chromium", "chromium"),
    ("vtysh", "frr"),
    ("promtool", "prometheus"),
];

pub(crate) const GUESTS: &[Tool] = &[("qemu-system-x86_64", "qemu-system-x86"), ("depmod", "kmod")];

/// The interpreter of a virtual environment with the packages of `requirements.txt`.
pub(crate) fn python() -> Result<PathBuf> {
    const WANTED: &str = include_str!("../requirements.txt");
    let folder = root().join("target/python");
    let (python, installed) = (folder.join("bin/python"), folder.join("requirements.txt"));
    if std::fs::read_to_string(&installed).is_ok_and(|list| list == WANTED) && python.exists() {
        return Ok(python);
    }
    if output(Command::new("python3").args(["-c", "import ensurepip"])).is_none() {
        packages(&["python3-venv"])?;
    }
    eprintln!("Installing Python packages into {}.", folder.display());
    run(Command::new("python3").args(["-m", "venv"]).arg(&folder))?;
    run(Command::new(&python).args(["-m", "pip", "install", "--quiet"]).args(WANTED.lines()))?;
    std::fs::write(installed, WANTED)?;
    Ok(python)
}

pub(crate) fn tools(groups: &[&[Tool]]) -> Result<()> {
    let missing = groups.iter().copied().flatten().filter(|(program, _)| find(program).is_none());
    install(&missing.map(|&(_, package)| package).collect::<Vec<_>>())
}

pub(crate) fn packages(packages: &[&str]) -> Result<()> {
    let is_missing = |package: &&str| {
        let status =
            output(Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}", package]));
        status.as_deref() != Some("installed")
    };
    install(&packages.iter().copied().filter(is_missing).collect::<Vec<_>>())
}

pub(crate) fn update_package_lists() -> Result<()> {
    run(as_root("apt-get", "update the lists of packages")?.args(["-qq", "update"]))
}

fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    ensure!(find("apt-get").is_some(), "install your distribution's equivalent of: {list}");
    eprintln!("Installing {list}.");
    // We run our own copies of these daemons, so systemd is not asked to start the packages' own.
    let script = r#"export DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1
        apt-get -qq update &&
        apt-get -qq -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "$@" >/dev/null"#;
    run(as_root("sh", "install packages")?.args(["-c", script, "sh"]).args(packages))
}
