//! A ring from the status of a CausalMeshCluster.

use std::{sync::Arc, time::Duration};

use causalmesh_ring::Ring;
use futures::StreamExt;
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, GroupVersionKind},
    runtime::{WatchStreamExt, watcher},
};
use serde::Deserialize;
use tokio::{sync::watch, time::sleep};

use crate::{
    error::{NodeError, with_causes},
    watched::Watched,
};

/// The server ends each watch after this long, so one that is silent for longer is dead.
const WATCH_SECONDS: u32 = 20;
const READ_TIMEOUT: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// While the API server is away, or the resource is gone, the last ring stays in force.
pub(super) async fn watch(namespace: &str, name: &str) -> Result<Watched<Ring>, NodeError> {
    let mut config =
        kube::Config::incluster().map_err(|cause| NodeError::Kubernetes(with_causes(&cause)))?;
    (config.read_timeout, config.connect_timeout) = (Some(READ_TIMEOUT), Some(CONNECT_TIMEOUT));
    let client =
        Client::try_from(config).map_err(|cause| NodeError::Kubernetes(with_causes(&cause)))?;
    // Untyped, so that a node reads the resource of any newer operator.
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk(
        "causalmesh.io",
        "v1alpha1",
        "CausalMeshCluster",
    ));
    let only_ours =
        watcher::Config::default().fields(&format!("metadata.name={name}")).timeout(WATCH_SECONDS);
    let api = Api::<DynamicObject>::namespaced_with(client, namespace, &kind);
    let mut resources = watcher(api, only_ours).applied_objects().boxed();

    let (sender, receiver) = watch::channel(Arc::new(Ring::default()));
    tokio::spawn(async move {
        let mut pause = FIRST_PAUSE;
        loop {
            let resource = resources.next().await.expect("a watcher never ends");
            match resource
                .map_err(|cause| with_causes(&cause))
                .and_then(|resource| ring_of(&resource))
            {
                Ok(ring) => {
                    pause = FIRST_PAUSE;
                    sender.send_if_modified(|in_force| {
                        let is_new = **in_force != ring;
                        *in_force = Arc::new(ring);
                        is_new
                    });
                }
                Err(error) => {
                    tracing::warn!(
                        error,
                        "cannot read the ring from Kubernetes; keeping the last one"
                    );
                    sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
        }
    });
    Ok(receiver)
}

fn ring_of(resource: &DynamicObject) -> Result<Ring, String> {
    let cluster_id = resource.metadata.uid.clone().unwrap_or_default();
    let published = Option::<Ring>::deserialize(&resource.data["status"]["ring"])
        .map_err(|cause| cause.to_string())?;
    // A resource that was restored from a backup may come with the ring of its earlier self.
    let ring = published
        .filter(|ring| ring.cluster_id == cluster_id)
        .unwrap_or(Ring { cluster_id, ..Ring::default() });
    ring.validate().map_err(|cause| cause.to_string())?;
    Ok(ring)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn ring_in(status: serde_json::Value) -> Ring {
        ring_of(
            &serde_json::from_value(json!({"metadata": {"uid": "u"}, "status": status})).unwrap(),
        )
        .unwrap()
    }

    #[test]
    fn an_old_node_reads_a_newer_status() {
        let member =
            json!({"slot": 2, "peerAddress": "a:1", "clientAddress": "a:2", "zone": "north"});
        let ring = ring_in(
            json!({"novel": 1, "ring": {"clusterId": "u", "epoch": 7, "members": [member], "x": []}}),
        );
        assert_eq!((ring.epoch, ring.members[0].slot), (7, 2));
    }

    #[test]
    fn without_a_ring_of_its_own_a_resource_gives_only_the_cluster_id() {
        let unpublished = Ring { cluster_id: "u".into(), ..Ring::default() };
        assert_eq!(ring_in(json!(null)), unpublished);
        assert_eq!(ring_in(json!({"ring": {"clusterId": "earlier", "epoch": 7}})), unpublished);
    }
}
