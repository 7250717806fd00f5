//! An Open vSwitch in a namespace, with every file and socket in a folder of its own.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use sidestep_lab::{Namespace, find_program};

pub(crate) struct Daemons {
    children: Vec<Child>,
    folder: tempfile::TempDir,
}

impl Daemons {
    pub(crate) fn start(namespace: &Namespace) -> Result<Self> {
        let mut own = Self { children: Vec::new(), folder: tempfile::tempdir()? };
        own.run("ovsdb-tool create conf.db")?;
        for daemon in
            ["ovsdb-server conf.db --remote=punix:db.sock", "ovs-vswitchd --disable-system"]
        {
            let mut command = own.command(daemon)?;
            own.children.push(namespace.run(|| Ok(command.stderr(Stdio::null()).spawn()?))?);
            own.run("ovs-vsctl --retry --timeout=10 --no-wait init")?;
        }
        Ok(own)
    }

    fn command(&self, line: &str) -> Result<Command> {
        let mut words = line.split(' ');
        let name = words.next().unwrap_or_default();
        let program = find_program(name).with_context(|| format!("{name} is not installed"))?;
        let folders = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"];
        let mut command = Command::new(program);
        command.args(words).envs(folders.map(|name| (name, self.folder.path())));
        command.current_dir(self.folder.path());
        Ok(command)
    }

    pub(crate) fn run(&self, line: &str) -> Result<String> {
        let output = self.command(line)?.output()?;
        ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Its ports are numbered from 1.
    pub(crate) fn add_bridge(&self, name: &str, ports: &[&str]) -> Result<()> {
        let settings = "datapath_type=netdev fail_mode=secure protocols=OpenFlow13";
        self.run(&format!("ovs-vsctl --timeout=20 add-br {name} -- set bridge {name} {settings}"))?;
        for (port, number) in ports.iter().zip(1..) {
            let numbering = format!("set interface {port} ofport_request={number}");
            self.run(&format!("ovs-vsctl --timeout=20 add-port {name} {port} -- {numbering}"))?;
        }
        Ok(())
    }

    pub(crate) fn add_flows(&self, bridge: &str, flows: &[&str]) -> Result<()> {
        let add = |flow| self.run(&format!("ovs-ofctl -O OpenFlow13 add-flow {bridge} {flow}"));
        flows.iter().try_for_each(|flow| add(flow).map(drop))
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        for daemon in &mut self.children {
            _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}
