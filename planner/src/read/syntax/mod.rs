//! Syntaxes, parsed into values that know where they came from.

mod cursor;
pub(super) mod dot;
pub(super) mod gml;
pub(super) mod json;
pub(super) mod lines;
pub(super) mod numbers;
pub(super) mod sheet;
pub(super) mod toml;
mod value;
pub(super) mod xml;
pub(super) mod yaml;

pub(super) use value::{Entry, Kind, Value};

use super::error::{Fault, Parsed};
use super::limits::{MAX_NESTING, MAX_VALUES};

fn within_nesting(depth: usize, at: usize) -> Parsed<()> {
    if depth > MAX_NESTING {
        return Err(Fault::new(at, format!("nested more than {MAX_NESTING} deep")));
    }
    Ok(())
}

fn within_size(values: usize, at: usize) -> Parsed<()> {
    if values > MAX_VALUES {
        return Err(Fault::new(at, format!("more than {MAX_VALUES} values")));
    }
    Ok(())
}
