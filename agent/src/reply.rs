//! What the agent's gRPC services answer.

use tonic::Response;

pub(crate) type Reply<T> = tonic::Result<Response<T>>;

pub(crate) fn internal(error: impl Into<anyhow::Error>) -> tonic::Status {
    tonic::Status::internal(format!("{:#}", error.into()))
}
