//! The layouts of the maps that the XDP programs and user space share.
//!
//! This crate is part of the `sidestep` binary, and has no stable Rust interface.

#![doc(hidden)]
#![cfg_attr(not(feature = "loader"), no_std)]

pub mod frame;
#[cfg(feature = "loader")]
pub mod loader;
pub mod protect;
pub mod route_index;
pub mod router;
pub mod wire;
mod word;

pub use word::{Long, Word};
