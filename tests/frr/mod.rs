//! Agents beside real FRR.

mod by_hand;
mod labs;
mod same_labels;
mod twin;
