//! The XDP program and its maps.

mod advice_table;
mod counters;
mod index;
mod lower;
mod port_tables;
mod program;
mod tables;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use advice_table::{AdviceTable, Subject};
pub(crate) use counters::{CounterTable, sum_counters};
pub(crate) use lower::address;
pub(crate) use port_tables::{PortTables, set_local_filter};
pub(crate) use program::{Identity, MAX_ADVICE, Program, unpin};
pub(crate) use tables::Tables;
