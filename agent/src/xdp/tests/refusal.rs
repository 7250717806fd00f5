//! What the user is told when the kernel's verifier refuses a program.

use aya::EbpfLoader;
use sidestep_dataplane_ebpf::loader::{WIRE_OBJECT, load};

use super::with_rig;

#[test]
fn a_refusal_gives_the_last_lines_and_the_path_of_the_whole_log() {
    // `r0 = XDP_PASS; exit`, with which one program ends, becomes `r9 = XDP_PASS; exit`.
    const PASS: [u8; 16] = [0xb7, 0, 0, 0, 2, 0, 0, 0, 0x95, 0, 0, 0, 0, 0, 0, 0];
    let is_pass = |code: &[u8]| code[0] | 3 == PASS[0] && code[1..] == PASS[1..];
    let mut object = WIRE_OBJECT.to_vec();
    let at = object.windows(PASS.len()).position(is_pass).unwrap();
    object[at + 1] = 9;
    with_rig(0, |_, _| {
        let error = load(&mut EbpfLoader::new(), &object).unwrap_err().to_string();
        let (said, path) = error.split_once("\nThe whole log is in ").expect(&error);
        let log = std::fs::read_to_string(path).unwrap();
        std::fs::remove_file(path).unwrap();
        assert!(said.contains("R0 !read_ok") && said.lines().count() <= 6, "{said}");
        assert!(log.contains("R0 !read_ok") && log.lines().count() > 5, "{log}");
    });
}
