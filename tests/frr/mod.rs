//! Agents beside real FRR.

mod by_hand;
mod daemons;
mod labs;
mod same_labels;
mod twin;
