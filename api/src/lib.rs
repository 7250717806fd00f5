//! How Sidestep's daemons are spoken to: gRPC, metrics, and systemd's notifications.
//!
//! The `.proto` files are a stable interface. This crate is part of the `sidestep` binary, and has
//! no stable Rust interface.

#![doc(hidden)]

mod address;
pub mod agent;
pub mod controller;
pub mod lease;
mod listen;
pub mod metrics;
pub mod operator;
pub mod systemd;

use std::time::{SystemTime, UNIX_EPOCH};

pub use address::{Address, Server, Tls};
pub use listen::listen;

/// Each of our programs does its asynchronous work on one thread.
pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    runtime()?.block_on(work)
}

/// The time, as events carry it.
pub fn unix_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

/// Writes an enum's number as its name.
fn by_name<E, S>(number: &i32, serializer: S) -> Result<S::Ok, S::Error>
where
    E: TryFrom<i32> + Default + serde::Serialize,
    S: serde::Serializer,
{
    E::try_from(*number).unwrap_or_default().serialize(serializer)
}
