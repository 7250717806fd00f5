//! The backend against what it must work with: a real BMv2, and the official P4Runtime.

mod bench;
mod forwarding;
mod frames;
mod interpreter;
mod plans;
mod reports;
mod sessions;
#[path = "../../../tests/support/skip.rs"]
mod skip;
mod tools;

#[test]
fn our_messages_agree_with_the_official_descriptors() {
    let Some(python) = tools::Python::find(&[]) else { return };
    let report = python.run("check_proto.py", &[concat!(env!("OUT_DIR"), "/descriptors.bin")]);
    let differences: Vec<_> = report.lines().filter(|line| !line.ends_with(" agrees")).collect();
    assert_eq!(differences, [""; 0]);
    assert!(report.contains("p4.v1.FieldMatch.Range.high agrees"));
}
