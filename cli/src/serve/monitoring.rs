//! `isolatch serve --metrics`: metrics for Prometheus, `/healthz` and `/readyz`.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::server::graceful::GracefulShutdown;
use isolatch_cluster::Cluster;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::connections::accept;
use crate::failure::Failure;

const CONNECTIONS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(10);
/// How often histograms are drained, which would otherwise grow while nobody reads them.
const UPKEEP: Duration = Duration::from_secs(5);

/// How far `serve` has come.
#[derive(Clone, Default)]
pub enum Stage {
    #[default]
    Starting,
    /// With its cluster, if it is a node.
    Serving(Option<Weak<Cluster>>),
    Draining,
}

#[derive(Clone, Default)]
pub struct Monitoring(Arc<Mutex<Stage>>);

impl Monitoring {
    pub fn enter(&self, stage: Stage) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = stage;
    }

    /// Installs the recorder, and answers until the process ends.
    pub async fn listen(&self, address: SocketAddr) -> Result<(), Failure> {
        let cannot =
            |why: String| Failure::Usage(format!("cannot serve metrics at {address}: {why}"));
        let listener = TcpListener::bind(address).await.map_err(|why| cannot(why.to_string()))?;
        let metrics =
            PrometheusBuilder::new().install_recorder().map_err(|why| cannot(why.to_string()))?;
        tracing::info!(
            "metrics are at http://{}/metrics",
            listener.local_addr().unwrap_or(address)
        );
        tokio::spawn(keep_up(metrics.clone()));
        let this = self.clone();
        let service = service_fn(move |request| this.clone().answer(request, metrics.clone()));
        tokio::spawn(async {
            accept(listener, service, CONNECTIONS, PATIENCE, &GracefulShutdown::new()).await;
        });
        Ok(())
    }

    async fn answer<B>(
        self,
        request: Request<B>,
        metrics: PrometheusHandle,
    ) -> Result<Response<String>, Infallible> {
        let text = match request.uri().path() {
            "/healthz" | "/health" => Ok("ok\n".to_owned()),
            "/readyz" => self.check_ready().map(|()| "ready\n".to_owned()),
            _ => spawn_blocking(move || metrics.render()).await.map_err(|why| why.to_string()),
        };
        let status = if text.is_ok() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        let mut response = Response::new(text.unwrap_or_else(|why| why + "\n"));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        Ok(response)
    }

    fn check_ready(&self) -> Result<(), String> {
        let stage = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match stage {
            Stage::Starting => Err("this host is starting".to_owned()),
            Stage::Serving(None) => Ok(()),
            Stage::Serving(Some(cluster)) if let Some(cluster) = cluster.upgrade() => {
                cluster.check_ready().map_err(|why| why.message().to_owned())
            }
            Stage::Serving(_) | Stage::Draining => Err("this host is draining".to_owned()),
        }
    }
}

async fn keep_up(metrics: PrometheusHandle) {
    loop {
        sleep(UPKEEP).await;
        metrics.run_upkeep();
    }
}
