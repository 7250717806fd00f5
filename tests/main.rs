//! End-to-end tests. They drive the real binary, in real namespaces.

mod bmv2;
mod congestion;
mod control;
mod deployment;
mod interfaces;
mod lab;
mod ladder;
mod machine;
mod manual;
mod planning;
mod support;
mod traffic;
