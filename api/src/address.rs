//! Where a server listens, and the certificates for TCP.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tonic::transport::{
    Certificate, Channel, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A machine that dies sends no reset, so an idle connection is pinged.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// What is at an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    Agent,
    Controller,
    Switch,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Unix(PathBuf),
    /// A host name or IP address, and a port.
    Tcp(String, u16),
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(path) = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        let refused = || anyhow!("{text:?} is not an address; write unix:PATH or HOST:PORT");
        let (host, port) = text.rsplit_once(':').ok_or_else(refused)?;
        let host = host.trim_start_matches('[').trim_end_matches(']');
        ensure!(
            !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-:_".contains(c)),
            refused()
        );
        Ok(Self::Tcp(host.into(), port.parse().map_err(|_| refused())?))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

impl Address {
    /// Opens a gRPC channel. TCP is in the clear without `tls`, which no agent accepts.
    pub async fn connect(&self, server: Server, tls: Option<&Tls>) -> Result<Channel> {
        let endpoint = match (self, tls) {
            (Self::Unix(_), _) => Endpoint::from_shared(self.to_string())?,
            (Self::Tcp(..), None) => Endpoint::from_shared(format!("http://{self}"))?,
            (Self::Tcp(host, _), Some(tls)) => {
                let name =
                    if server == Server::Controller { crate::controller::TLS_NAME } else { host };
                let config =
                    ClientTlsConfig::new().domain_name(name).ca_certificate(tls.authority.clone());
                let endpoint = Endpoint::from_shared(format!("https://{self}"))?;
                endpoint.tls_config(config.identity(tls.identity.clone()))?
            }
        };
        let endpoint = match (self, server) {
            (Self::Unix(_), _) => endpoint,
            // gRPC's own servers hang up on a client that pings more than once in five minutes.
            (Self::Tcp(..), Server::Switch) => endpoint
                .tcp_keepalive(Some(KEEP_ALIVE))
                .tcp_keepalive_interval(Some(KEEP_ALIVE / 5))
                .tcp_keepalive_retries(Some(5)),
            (Self::Tcp(..), Server::Agent | Server::Controller) => {
                endpoint.http2_keep_alive_interval(KEEP_ALIVE).keep_alive_timeout(KEEP_ALIVE)
            }
        };
        let endpoint = endpoint.connect_timeout(CONNECT_TIMEOUT);
        let connected = tokio::time::timeout(2 * CONNECT_TIMEOUT, endpoint.connect()).await;
        let channel = connected.map_err(anyhow::Error::from).and_then(|channel| Ok(channel?));
        channel.map_err(|error| anyhow!("cannot reach {self}: {}", error.root_cause()))
    }
}

/// One party's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub struct Tls {
    authority: Certificate,
    identity: Identity,
}

impl Tls {
    /// Reads `ca.pem`, `cert.pem` and `key.pem` from a folder.
    pub fn load(folder: &Path) -> Result<Self> {
        let read = |name| {
            let path = folder.join(name);
            let pem = std::fs::read_to_string(&path)
                .with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(pem.contains("-----BEGIN "), "{} is not a PEM file", path.display());
            Ok(pem)
        };
        let authority = Certificate::from_pem(read("ca.pem")?);
        Ok(Self { authority, identity: Identity::from_pem(read("cert.pem")?, read("key.pem")?) })
    }

    pub(crate) fn for_server(&self) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.identity.clone());
        config.client_ca_root(self.authority.clone()).timeout(2 * CONNECT_TIMEOUT)
    }
}
