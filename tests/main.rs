//! End-to-end tests. They drive the real binary, in real namespaces.

mod bfd;
mod bgp;
mod bmv2;
mod congestion;
mod control;
mod deployment;
mod detection;
mod frr;
mod hitless;
mod interfaces;
mod kernel;
mod lab;
mod ladder;
mod lans_and_exits;
mod machine;
mod manual;
mod operating;
mod ospf;
mod planning;
mod soak;
mod standby;
mod support;
mod traffic;
mod upgrade;
