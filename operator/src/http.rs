//! Probes and metrics.

use std::{
    io::ErrorKind,
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::Context;
use axum::{Router, http::StatusCode, routing::get};
use tokio::net::TcpListener;

use crate::metrics::Metrics;

/// `[::]` falls back to IPv4 where there is no IPv6.
pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = match TcpListener::bind(address).await {
        Err(error) if address.ip().is_unspecified() && error.kind() != ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        other => other,
    };
    listener.with_context(|| format!("cannot listen on {address}"))
}

/// A replica is ready once it has read the Lease, which shows that it reaches the API server and has its rights.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, contacted: Arc<AtomicBool>) {
    let ready = move || {
        if contacted.load(Ordering::Relaxed) {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    };
    let routes = Router::new()
        .route("/healthz", get(async || StatusCode::OK))
        .route("/readyz", get(move || std::future::ready(ready())))
        .route("/metrics", get(move || std::future::ready(metrics.render())));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "cannot serve HTTP");
    }
}
