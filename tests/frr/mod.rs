//! Agents beside real FRR.

mod accelerating;
mod by_hand;
mod daemons;
mod failing_safe;
mod labs;
mod repairs;
mod same_labels;
mod scene;
mod twin;
