//! The program writes its one log line without aya-log's macros, and aya-log must still read it.

use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use sidestep_dataplane_ebpf::frame::{IPV4, envelope};

use super::{EDGE, Fate, into, plan, with_rig};

#[test]
fn aya_log_parses_the_line_about_a_refused_frame() {
    const TEXT: &[u8] = b"the kernel refused a frame for port ";
    const MISSING_PORT: u8 = 200;
    with_rig(3, |mut rig, _| {
        rig.load(&plan(include_str!("../../../../examples/six.toml")).routers[0]).unwrap();
        let frame = [&envelope(MISSING_PORT)[..], &into(1, IPV4, &[&[0; 46]])].concat();
        assert_eq!(rig.run(EDGE, &frame), (Fate::Dropped, vec!["send_failed".to_owned()]));

        let program = rig.router.store().program().unwrap();
        let mut ring: RingBuf<MapData> = program.map("AYA_LOGS").unwrap();
        let line = ring.next().unwrap();
        assert!(line.windows(TEXT.len()).any(|bytes| bytes == TEXT));
        assert!(line.ends_with(&u32::from(MISSING_PORT).to_ne_bytes()));
        // The line stays in the ring while it is held, so the logger reads it too. The logger
        // panics on a line that it cannot parse.
        EbpfLogger::init_from_id(program.identity.id).unwrap().flush();
    });
}
