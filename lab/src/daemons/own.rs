//! The command lines of the daemons that are the `sidestep` binary itself.

use std::process::Command;

use anyhow::Result;
use sidestep_planner::topology::RouterId;

use super::switch::CONTROL_INTERFACE;
use crate::bad_request::bad_request;
use crate::{Control, Lab, Routing};

pub(super) fn controller_command(lab: &Lab) -> Result<Command> {
    if lab.manifest.control != Control::Controller {
        return Err(bad_request("this lab has no controller"));
    }
    let has_switch = lab.topology.routers.iter().any(|router| router.switch.is_some());
    let forwarding_ms = if has_switch { 200 } else { 20 };
    let drain_ms = forwarding_ms + lab.longest_delay()?.as_millis();
    let mut command = Command::new(&lab.manifest.program);
    command.arg("controller").arg(lab.topology_file());
    command.arg(format!("--listen={}", lab.controller_address()));
    command.arg(format!("--drain={drain_ms}ms"));
    command.args((!lab.manifest.reconverge).then_some("--no-reconverge"));
    Ok(command)
}

pub(super) fn relay_command(lab: &Lab) -> Command {
    let mut command = Command::new(&lab.manifest.program);
    command.args(["lab", "relay", &lab.name]);
    command
}

pub(super) fn agent_command(lab: &Lab, router: RouterId) -> Command {
    let (folder, manifest) = (lab.router_folder(router), &lab.manifest);
    let mut command = Command::new(&manifest.program);
    command.arg("agent").arg("--state-dir").arg(&folder);
    command.arg("--pin-dir").arg(lab.folder.join(format!("bpf/r{router}")));
    command.args(manifest.max_hold_down_ms.map(|most| format!("--max-hold-down={most}ms")));
    if manifest.has_agent_config {
        command.arg("--config").arg(lab.folder.join("agent.toml"));
    }
    let sizes = [
        ("max-rules", manifest.max_rules),
        ("fast-prefixes", manifest.fast_prefixes),
        ("max-hitless", manifest.max_hitless),
    ];
    for (flag, size) in sizes.into_iter().filter(|&(_, size)| size > 0) {
        command.arg(format!("--{flag}={size}"));
    }
    if manifest.control == Control::Protected {
        let settings = &lab.topology.settings;
        let probes = settings.probes.unwrap_or_default();
        match manifest.routing {
            Routing::Static => command.arg("--kernel"),
            Routing::BirdOspf => command.arg("--bird").arg(folder.join("bird.sock")),
            Routing::IsIs | Routing::FrrOspf | Routing::Bgp => command.arg("--frr").arg(&folder),
        };
        command.arg(format!("--protect={}", settings.protect));
        if !manifest.keeps_default_probes {
            command.arg(format!("--probe-interval={}us", probes.interval_us));
            command.arg(format!("--probe-multiplier={}", probes.multiplier));
        }
        command.args(manifest.accelerates.then_some("--accelerate"));
    } else if lab.runs_frr() {
        command.arg("--tell-frr").arg(&folder);
    } else if lab.has_igp() {
        command.arg("--bird-socket").arg(folder.join("bird.sock"));
    }
    if let Some(switch) = &lab.topology.routers[router].switch {
        command.args(["--bmv2", CONTROL_INTERFACE]);
        command.args(switch.address.iter().map(|address| format!("--p4runtime={address}")));
        command.arg(format!("--device-id={}", switch.device_id));
    }
    command
}
