//! Serves a gRPC service on a Unix socket, or on TCP under mutual TLS.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::IpFreebind;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::{Address, Tls};

/// A machine that dies sends no reset, so an idle client is pinged.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Binds now, so that a bad address stops a daemon at its start, and serves in `tasks`.
pub async fn listen(
    address: &Address,
    tls: Option<&Tls>,
    routes: Routes,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<()> {
    let mut server = Server::builder().max_concurrent_streams(32);
    let context = || format!("cannot listen on {address}");
    match address {
        Address::Unix(path) => {
            let incoming = UnixListenerStream::new(bind_unix(path).with_context(context)?);
            let trusted = incoming.filter(|stream| stream.as_ref().is_ok_and(is_owner_or_root));
            let serving = server.add_routes(routes).serve_with_incoming(trusted);
            tasks.spawn(async { Ok(serving.await?) });
        }
        Address::Tcp(host, port) => {
            let tls = tls.context(
                "TCP needs mutual TLS: make certificates with `sidestep certs`, and pass --tls",
            )?;
            let server = server
                .tls_config(tls.for_server())
                .context("the certificate or key is not usable")?;
            let listener = bind_tcp(host, *port).await.with_context(context)?;
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            let mut server = server
                .http2_keepalive_interval(Some(KEEP_ALIVE))
                .http2_keepalive_timeout(Some(KEEP_ALIVE));
            let serving = server.add_routes(routes).serve_with_incoming(incoming);
            tasks.spawn(async { Ok(serving.await?) });
        }
    }
    tracing::info!(%address, "listening");
    Ok(())
}

fn is_owner_or_root(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
}

/// Takes the place of a socket that nobody serves any more.
fn bind_unix(path: &Path) -> Result<UnixListener> {
    let is_socket = path.metadata().is_ok_and(|file| file.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// At boot, a daemon may start before its interface has the address.
async fn bind_tcp(host: &str, port: u16) -> Result<TcpListener> {
    match (TcpListener::bind((host, port)).await, host.parse::<IpAddr>()) {
        (Err(error), Ok(address)) if error.kind() == ErrorKind::AddrNotAvailable => {
            tracing::warn!(%address, "no interface has this address yet");
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            setsockopt(&socket, IpFreebind, &true)?;
            socket.bind((address, port).into())?;
            Ok(socket.listen(128)?)
        }
        (bound, _) => Ok(bound?),
    }
}
