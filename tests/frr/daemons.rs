//! What the other tests count on when they start FRR, whichever release it is.

use crate::support::{Site, eventually, needs};

#[test]
fn each_daemon_takes_its_file_and_keeps_out_of_the_machines_folders() {
    let Some(_turn) = needs(&["ip", "vtysh"]) else { return };
    let mut site = Site::new("");
    site.run("routers a; mkdir a-frr");
    let files = [
        ("zebra", "interface lo\n ip address 192.0.2.1/32\n"),
        ("staticd", "ip route 198.51.100.0/24 blackhole\n"),
        ("isisd", "hostname tested\nrouter isis 1\n net 49.0001.0000.0000.0001.00\n"),
    ];
    for _start_and_restart in 0..2 {
        for (daemon, text) in files {
            std::fs::write(site.path(&format!("a-frr/{daemon}.conf")), text).unwrap();
            site.start_frr("a", daemon);
        }
        eventually("the kernel has the address and the route", || {
            let shown = site.run("ip_on a address; ip_on a route");
            shown.contains("192.0.2.1/32") && shown.contains("blackhole 198.51.100.0/24")
        });
        assert!(site.ask_frr("a", "isisd", "show isis hostname").contains("tested"));
        site.run(
            "pid=$(cat a-frr/isisd.pid)
            test -d /proc/$pid/root/var/tmp/frr/isisd.$pid
            test ! -e /var/tmp/frr/isisd.$pid",
        );
        site.kill("frr");
        site.run("ip_on a address del 192.0.2.1/32 dev lo; ip_on a route del 198.51.100.0/24");
    }
}
