//! The operator's Redis when things go wrong.

use serde_json::json;

use crate::support::{Namespace, Tool, eventually, text};

#[tokio::test]
async fn an_outage_keeps_the_ring_and_a_wipe_is_reported() {
    let namespace = Namespace::new("outage").await;
    let cache = namespace.create("demo", json!({"replicas": 2})).await;
    cache.ready().await;
    cache.exec(0, "set k kept").await;
    assert_eq!(cache.exec(0, "get k").await, "kept");
    let ring = cache.ring().await;

    cache.patch(json!({"store": {"redis": {"podTemplate": {"spec": {"nodeSelector": {"machine": "none"}}}}}})).await;
    let message = cache.condition("StoreReachable", "False Unschedulable").await;
    assert!(message.starts_with("demo-redis-0 cannot be scheduled"), "{message}");
    assert_eq!(cache.exec(0, "get k").await, "kept");
    cache.patch(json!({"store": null})).await;
    cache.ready().await;
    assert_eq!(cache.ring().await, ring);

    cache.patch(json!({"store": {"redis": {"storage": "1Mi"}}})).await;
    let message = cache.condition("Reconciled", "False Refused").await;
    assert!(message.ends_with("kubectl delete pvc demo-redis-data."), "{message}");
    cache.patch(json!({"store": null})).await;
    cache.ready().await;

    let store = text(&namespace.get("services/demo-redis").await["spec"]["clusterIP"]);
    let password = namespace.secret("demo-credentials", "store-passwords").await;
    let wipe = async || {
        Tool::new("redis-cli", &format!("-h {store} flushall"))
            .env("REDISCLI_AUTH", password.trim())
            .attempt()
            .await
    };
    eventually("the wipe", wipe, |answer| answer.as_deref() == Ok("OK\n")).await.unwrap();
    cache.condition("StoreRewound", "True WritesLost").await;
}

#[tokio::test]
async fn lost_credentials_are_made_anew_and_the_data_stays() {
    let namespace = Namespace::new("lost").await;
    let cache = namespace.create("demo", json!({"replicas": 2})).await;
    cache.ready().await;
    cache.exec(0, "set k kept").await;
    let password = cache.password().await;

    namespace.kubectl("delete secret demo-credentials").run().await;
    cache.describes("Replacing demo-redis-0: it must restart to read its new password").await;
    let write =
        async || namespace.kubectl("exec demo-1 -- causalmesh set other new").attempt().await;
    eventually("the pods to reach Redis again", write, Result::is_ok).await.unwrap();
    cache.ready().await;
    assert_eq!(cache.exec(1, "get k").await, "kept");
    assert_ne!(cache.password().await, password);
}
