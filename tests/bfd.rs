//! Another BFD daemon on the same routers.

use serde_json::Value;

use crate::support::{Background, Lab, SIDESTEP, eventually, needs};

const DAEMONS: &str = "/usr/lib/frr";

#[test]
fn the_echoes_of_frrs_bfdd_come_back_to_it() {
    let Some(_turn) = needs(&["vtysh"]) else { return };
    let lab = Lab::headless("line:2", "--no-igp");
    let folder = |router: &str| lab.scratch.path().join(router).display().to_string();
    let mut daemons = Vec::new();
    for (router, peer) in [("R1", "10.252.0.1"), ("R2", "10.252.0.0")] {
        let (folder, scratch) = (folder(router), lab.scratch.path().display());
        let session = format!("bfd\n peer {peer} interface eth1\n  echo-mode\n  no shutdown\n");
        let prepare = format!(
            "mkdir {folder}; touch {folder}/zebra.conf; printf '{session}' > {folder}/bfdd.conf
            chmod 755 {scratch}; chown -R frr:frr {folder}"
        );
        lab.shell(router, &prepare).ok();
        for (daemon, more) in
            [("zebra", String::new()), ("bfdd", format!("--bfdctl {folder}/bfdd.sock"))]
        {
            let line = format!(
                "lab exec {} {router} -- {DAEMONS}/{daemon} -P 0 -f {folder}/{daemon}.conf \
                 -i {folder}/{daemon}.pid -z {folder}/zserv.api --vty_socket {folder} {more}",
                lab.name
            );
            daemons.push(Background::start(
                std::process::Command::new(SIDESTEP).args(line.split_whitespace()),
            ));
            let socket = format!("{folder}/{daemon}.vty");
            eventually("the daemon listens", || std::path::Path::new(&socket).exists());
        }
    }
    let counter = |name: &str| {
        let ask = format!(
            "vtysh --vty_socket {} -d bfdd -c 'show bfd peers counters json'",
            folder("R1")
        );
        let counters: Value =
            serde_json::from_str(&lab.shell("R1", &ask).stdout).unwrap_or_default();
        counters[0][name].as_u64()
    };
    eventually("bfdd hears its echoes", || counter("echo-packet-input") > Some(40));
    assert_eq!((counter("session-down"), lab.total("forged_probe")), (Some(0), 0));
}
