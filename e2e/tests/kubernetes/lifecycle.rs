//! A cluster from its first manifest to its deletion.

use serde_json::json;

use crate::support::{Namespace, connect, eventually, items};

#[tokio::test]
async fn the_ring_follows_scaling_and_a_force_deleted_pod_under_load() {
    let namespace = Namespace::new("scaling").await;
    namespace.kubectl("apply -f crds/examples/minimal.yaml").run().await;
    namespace.kubectl("wait cmc/demo --for=condition=Ready --timeout=3m").run().await;
    let cache = namespace.cache("demo");
    assert_eq!(cache.slots().await, [0, 1, 2]);

    let load = cache.load().await;
    let mut epoch = cache.ring().await["epoch"].as_u64();
    for replicas in [5, 2] {
        cache.scale(replicas).await;
        load.run.advance(200).await;
        let last = std::mem::replace(&mut epoch, cache.ring().await["epoch"].as_u64());
        assert!(epoch > last);
    }
    let before = cache.members().await;
    namespace.kubectl("delete pod demo-1 --force --grace-period 0").run().await;
    cache.replaced(&before[1..]).await;
    cache.await_slots(&[0, 1]).await;
    load.finish(&cache).await;
    cache.describes("demo-4 left the ring: it is shutting down").await;
}

#[tokio::test]
async fn data_outlives_every_pod_and_the_resource() {
    let namespace = Namespace::new("data").await;
    let spec = json!({"replicas": 2, "store": {"redis": {"storage": "2Gi"}}});
    let cache = namespace.create("demo", spec).await;
    cache.ready().await;
    cache.exec(0, "set k kept").await;
    let client = connect(cache.builder().await.password(cache.password().await)).await;

    let before = cache.members().await;
    namespace.kubectl("delete pods --all").run().await;
    cache.replaced(&before).await;
    assert!(
        cache
            .members()
            .await
            .iter()
            .zip(&before)
            .all(|(new, old)| new["peerAddress"] != old["peerAddress"])
    );
    let read = async || client.session().get("k").await;
    eventually(
        "the client to find the new addresses",
        read,
        |value| matches!(value, Ok(Some(value)) if value == "kept"),
    )
    .await
    .unwrap();

    let no_pods =
        async || eventually("no pods", async || cache.processes().await, Vec::is_empty).await;
    cache.scale(0).await;
    no_pods().await;
    cache.scale(1).await;
    assert_eq!(cache.exec(0, "get k").await, "kept");

    namespace.kubectl("delete cmc demo").run().await;
    namespace.create("demo", json!({"replicas": 1})).await.ready().await;
    assert_eq!(cache.exec(0, "get k").await, "kept");

    namespace.kubectl("delete cmc demo").run().await;
    no_pods().await;
    assert_eq!(items(&namespace.get("persistentvolumeclaims").await["items"]).len(), 1);
}

#[tokio::test]
async fn eviction_works_at_one_replica_at_three_and_for_a_crashing_pod() {
    let namespace = Namespace::new("eviction").await;
    let cache = namespace.create("demo", json!({"replicas": 1})).await;
    let evict = |slot: u32| {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": format!("demo-{slot}")}});
        let path = format!("/api/v1/namespaces/{}/pods/demo-{slot}/eviction", namespace.name);
        namespace.kubectl(&format!("create --raw {path} -f -")).input(eviction)
    };
    let evicts = async |slot| {
        eventually("an eviction", async || evict(slot).attempt().await, Result::is_ok).await
    };
    cache.ready().await;
    evicts(0).await.unwrap();

    cache.scale(3).await;
    // A pod that cannot finish stopping keeps the budget spent.
    let finalizers = |list| {
        namespace
            .kubectl("patch pod demo-1 --type merge -p")
            .arg(json!({"metadata": {"finalizers": list}}))
    };
    finalizers(json!(["causalmesh.io/test"])).run().await;
    evicts(1).await.unwrap();
    evict(2).refused("disruption budget").await;
    cache.await_slots(&[0, 2]).await;
    finalizers(json!(null)).run().await;

    let crashing = json!({"name": "causalmesh", "args": ["--no-such-flag"]});
    cache.patch(json!({"podTemplate": {"spec": {"containers": [crashing]}}})).await;
    let message = cache.condition("Ready", "False PodCrashing").await;
    let slot = (0..3)
        .find(|slot| message.contains(&format!("of demo-{slot} exited with code 2")))
        .expect(&message);
    evicts(slot).await.unwrap();
}
