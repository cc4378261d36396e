//! `/metrics`, `/healthz` and `/readyz`. None of them needs the store or the API server.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use causalmesh_proto::peer::LinkState;
use tokio::net::TcpListener;

use crate::server::Node;

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener) -> std::io::Result<()> {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(live))
        .route("/readyz", get(ready));
    axum::serve(listener, routes.with_state(node)).await
}

async fn metrics(State(node): State<Arc<Node>>) -> impl IntoResponse {
    let metrics = &node.engine.metrics;
    node.engine.usage();
    let status = node.engine.status().borrow().clone();
    metrics.serving.set(status.is_ready().into());
    metrics.store_up.set(status.is_store_up().into());
    let ring = node.ring.borrow().clone();
    metrics.ring_epoch.set(ring.epoch as i64);
    metrics.ring_members.set(ring.members.len() as i64);
    for (link, report) in ["predecessor", "successor"].into_iter().zip(node.neighbours.reports()) {
        match report {
            Some(report) => metrics
                .ring_link_up
                .with_label_values(&[link])
                .set((report.state() != LinkState::Down).into()),
            None => drop(metrics.ring_link_up.remove_label_values(&[link])),
        }
    }
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics.render())
}

/// Takes the state machine's lock, so that a node that is stuck in it fails the probe.
async fn live(State(node): State<Arc<Node>>) -> &'static str {
    node.engine.usage();
    "ok\n"
}

async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, String) {
    let status = node.engine.status().borrow().clone();
    let obstacle = match &status.store_error {
        _ if status.is_ready() => return (StatusCode::OK, "ok\n".into()),
        _ if status.is_draining => "the node is stopping",
        Some(error) => error,
        None => "the ring does not list this node yet",
    };
    (StatusCode::SERVICE_UNAVAILABLE, format!("{obstacle}\n"))
}
