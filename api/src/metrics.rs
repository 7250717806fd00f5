//! Serves a daemon's figures to Prometheus.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

const MAX_REQUEST: usize = 8192;
const MAX_CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub type Labels = Vec<(&'static str, String)>;

#[derive(Clone, Copy, Debug)]
pub enum Value {
    /// It only grows, and its name gets the ending `_total`.
    Count(u64),
    Level(i64),
    Measure(f64),
}

/// Every figure of one scrape.
#[derive(Debug, Default)]
pub struct Metrics(Vec<Family>);

#[derive(Debug)]
struct Family {
    name: String,
    help: &'static str,
    samples: Vec<(Labels, Value)>,
}

/// Escapes a label's value, which the encoder leaves to its caller.
fn escaped(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

impl Metrics {
    /// The name gets the prefix `sidestep_`.
    pub fn add(
        &mut self,
        name: &str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, Value)>,
    ) {
        let escape = |labels: Labels| {
            labels.into_iter().map(|(key, value)| (key, escaped(&value))).collect()
        };
        let samples = samples.into_iter().map(|(labels, value)| (escape(labels), value)).collect();
        self.0.push(Family { name: format!("sidestep_{name}"), help, samples });
    }

    pub fn render(self) -> Result<String> {
        let (mut registry, mut rendered) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        text::encode(&mut rendered, &registry)?;
        Ok(rendered)
    }
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        for Family { name, help, samples } in &self.0 {
            let kind = match samples.first() {
                None => continue,
                Some((_, Value::Count(_))) => MetricType::Counter,
                Some((_, Value::Level(_) | Value::Measure(_))) => MetricType::Gauge,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in samples {
                if labels.is_empty() {
                    value.encode(&mut family)?;
                } else {
                    value.encode(&mut family.encode_family(labels)?)?;
                }
            }
        }
        Ok(())
    }
}

impl Value {
    fn encode(self, encoder: &mut MetricEncoder) -> std::fmt::Result {
        match self {
            Self::Count(count) => encoder.encode_counter::<NoLabelSet, _, u64>(&count, None),
            Self::Level(level) => encoder.encode_gauge(&level),
            Self::Measure(measure) => encoder.encode_gauge(&measure),
        }
    }
}

/// Binds now, and answers `GET /metrics` in the background with what `read` returns.
pub async fn serve<F: Future<Output = Result<Metrics>> + Send>(
    address: SocketAddr,
    read: impl Fn() -> F + Send + Sync + 'static,
) -> Result<()> {
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let (clients, read) = (Arc::new(Semaphore::new(MAX_CLIENTS)), Arc::new(read));
    tokio::spawn(async move {
        while let Ok(permit) = clients.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else { continue };
            let read = read.clone();
            let service = hyper::service::service_fn(move |request| {
                let read = read.clone();
                async move { answer(request, &*read).await }
            });
            let mut server = http1::Builder::new();
            server.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST);
            let connection = server.serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                // A client that is slow or breaks off just gets no answer.
                _ = tokio::time::timeout(PATIENCE, connection).await;
                drop(permit);
            });
        }
    });
    Ok(())
}

async fn answer<F: Future<Output = Result<Metrics>>>(
    request: Request<Incoming>,
    read: &impl Fn() -> F,
) -> Result<Response<Full<Bytes>>> {
    if (request.method(), request.uri().path()) != (&Method::GET, "/metrics") {
        return Ok(Response::builder()
            .status(StatusCode::NOT_FOUND)
            .body("Try /metrics\n".into())?);
    }
    let mut response = Response::new(read().await?.render()?.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
    Ok(response)
}
