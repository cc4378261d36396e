//! What a node tells the operator of itself.

use std::{sync::Arc, time::Duration};

use causalmesh_proto::peer::HealthReport;
use futures::{Stream, stream};
use tokio::time::sleep;

use crate::server::Node;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// A report at once, then on every change and after every interval.
pub(super) fn reports(node: Arc<Node>) -> impl Stream<Item = HealthReport> {
    let mut status = node.engine.status();
    status.mark_changed();
    let changes = (status, node.neighbours.changes(), node);
    stream::unfold(changes, async |(mut status, mut neighbours, node)| {
        tokio::select! {
            _ = status.changed() => {}
            _ = neighbours.changed() => {}
            () = sleep(REPORT_INTERVAL) => {}
        }
        Some((report(&node), (status, neighbours, node)))
    })
}

fn report(node: &Node) -> HealthReport {
    let (status, ring) = (node.engine.status().borrow().clone(), node.ring.borrow().clone());
    let [predecessor, successor] = node.neighbours.reports();
    let passwords = node.credentials.passwords.as_ref().map(|passwords| passwords.borrow().clone());
    let tls = node.credentials.peer_tls.as_ref().map(|tls| tls.borrow().clone());
    let store_passwords = node.credentials.store_password_digest.as_ref();
    HealthReport {
        cluster_id: ring.cluster_id.clone(),
        slot: node.engine.seat.slot.into(),
        pod_uid: node.engine.seat.pod_uid.clone().unwrap_or_default(),
        epoch: ring.epoch,
        serving: status.is_serving,
        draining: status.is_draining,
        store_up: status.is_store_up(),
        store_error: status.store_error.unwrap_or_default(),
        store_renewed_at: status.store_renewed_at.unwrap_or(0),
        store_id: status.store_id.map_or(0, |id| id.0),
        store_password_digest: store_passwords
            .map(|digest| digest.borrow().to_vec())
            .unwrap_or_default()
            .into(),
        predecessor,
        successor,
        password_file_digest: passwords.map(|it| it.file_digest.clone()).unwrap_or_default().into(),
        peer_ca_digest: tls
            .as_ref()
            .map(|it| it.authorities_digest.clone())
            .unwrap_or_default()
            .into(),
        peer_certificate_digest: tls
            .map(|it| it.certificate_digest.clone())
            .unwrap_or_default()
            .into(),
    }
}
