//! A hitless policy on a network that is built by the manual.

use super::traffic::expect_all_kinds;
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, PLAIN_LAN, Triangle, needs_tools};

fn expect_two_copies_and_one_arrival(lan: &str) {
    let mut triangle = Triangle::with_lan(lan);
    triangle.run(r#"printf '[[policy]]\nfrom = "a"\nto = "b"\nhitless = true\n' >> net.toml"#);
    triangle.start_routers("");
    for to in ["10.20.0.2", "fd00:20::2"] {
        let replies = triangle.run(&format!("on ha ping -n -c3 -i0.2 -W5 {to}"));
        assert!(replies.contains(" 3 received") && !replies.contains("DUP"), "{replies}");
    }
    assert!(triangle.counter("b", "eliminated") >= 6);

    triangle.cut_primary();
    expect_all_kinds(&triangle, [HOST_A, HOST_B], 1500, 3);
}

#[test]
fn from_a_port_in_driver_mode() {
    let Some(_turn) = needs_tools() else { return };
    expect_two_copies_and_one_arrival(NATIVE_LAN);
}

#[test]
fn from_a_port_with_default_offloads() {
    let Some(_turn) = needs_tools() else { return };
    expect_two_copies_and_one_arrival(PLAIN_LAN);
}
