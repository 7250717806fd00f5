//! The service by which an operator questions and drills a router.

use std::time::Duration;

pub use proto::*;

use crate::agent::MAX_MESSAGE;

#[allow(unreachable_pub, clippy::allow_attributes_without_reason, reason = "generated code")]
mod proto {
    tonic::include_proto!("sidestep.operator.v1");
}

pub const LONGEST_DRILL: Duration = Duration::from_secs(60);

pub type Client = operator_client::OperatorClient<tonic::transport::Channel>;

pub fn client(channel: tonic::transport::Channel) -> Client {
    Client::new(channel).max_decoding_message_size(MAX_MESSAGE)
}
