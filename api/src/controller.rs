//! The controller's service.

use std::time::Duration;

pub use proto::*;

use crate::{Address, Server, Tls};

#[allow(unreachable_pub, clippy::allow_attributes_without_reason, reason = "generated code")]
mod proto {
    tonic::include_proto!("sidestep.controller.v1");
}

/// The name in a controller's certificate, wherever it runs. No host can have it.
pub const TLS_NAME: &str = "controller.sidestep.invalid";

pub type Client = controller_client::ControllerClient<tonic::transport::Channel>;

pub async fn connect(address: &Address, tls: Option<&Tls>) -> anyhow::Result<Client> {
    Ok(Client::new(address.connect(Server::Controller, tls).await?))
}

pub async fn status(
    address: &Address,
    tls: Option<&Tls>,
    patience: Duration,
) -> anyhow::Result<Status> {
    let mut client = connect(address, tls).await?;
    Ok(tokio::time::timeout(patience, client.get_status(Empty {})).await??.into_inner())
}

impl std::fmt::Display for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.a, self.b)
    }
}
