//! Planned changes fail no request.

use causalmesh_client::Error;
use serde_json::json;

use super::faults::Process;
use crate::support::{Namespace, Tool, eventually, kubectl, operator, text};

#[tokio::test]
async fn no_request_fails_through_a_rollout_a_new_leader_rotations_and_scaling() {
    let namespace = Namespace::new("operations").await;
    let cache = namespace
        .create("demo", json!({"replicas": 3, "credentials": {"gracePeriod": "15s"}}))
        .await;
    cache.ready().await;
    let load = cache.load().await;
    let no_failure = |after: &str| {
        assert_eq!(load.run.tally().failures(), 0, "after {after}: {}", load.run.tally())
    };

    // The leader dies in the middle of the rollout, without freeing its Lease.
    let (before, leader) = (cache.members().await, operator::leader().await);
    cache.patch(json!({"cache": {"snapshotRetention": "10s"}})).await;
    cache.await_slots(&[0, 1]).await;
    Process::of(&leader).crash();
    kubectl(&format!(
        "-n {} delete pod {} --force --grace-period 0",
        operator::NAMESPACE,
        text(&leader["metadata"]["name"])
    ))
    .run()
    .await;
    let look = async || {
        let members = cache.members().await;
        assert!(members.len() >= 2, "a second member was taken: {members:?}");
        members
    };
    eventually("the rollout", look, |members| {
        members.len() == 3 && members.iter().all(|it| !before.contains(it))
    })
    .await;
    cache.ready().await;
    assert_ne!(operator::leader().await["metadata"]["name"], leader["metadata"]["name"]);
    no_failure("the rollout");

    let file = async |key| namespace.secret("demo-credentials", key).await;
    let (processes, password) = (cache.processes().await, cache.password().await);
    let (authority, store_password) = (file("ca.crt").await, file("store-passwords").await);
    cache.patch(json!({"credentials": {"revisions": {"password": 1, "peerCertificate": 1, "redisPassword": 1}}})).await;
    let new =
        eventually("a new password", async || cache.password().await, |new| *new != password).await;
    // Every pod takes it as soon as applications can have it.
    for member in cache.members().await {
        let builder = causalmesh_client::Client::builder().address(text(&member["clientAddress"]));
        builder.password(&new).discovery(false).connect().await.unwrap();
    }
    std::fs::write(&load.password, &new).unwrap();
    cache.condition("Rotating", "False").await;
    assert!(!file("ca.crt").await.contains(&authority));
    let with_old = async || cache.builder().await.password(&password).connect().await;
    eventually("the old password to be refused", with_old, |it| {
        matches!(it, Err(Error::Unauthenticated(_)))
    })
    .await
    .unwrap_err();
    let store = text(&namespace.get("services/demo-redis").await["spec"]["clusterIP"]);
    let ping = async || {
        Tool::new("redis-cli", &format!("-h {store} ping"))
            .env("REDISCLI_AUTH", store_password.trim())
            .run()
            .await
    };
    eventually("Redis to refuse its old password", ping, |answer| answer.contains("NOAUTH")).await;
    assert_eq!(cache.processes().await, processes);
    no_failure("the rotations");

    // New pods have only the new credentials, and make new links to the old pods.
    for replicas in [8, 1] {
        cache.scale(replicas).await;
        load.run.advance(200).await;
        no_failure(&format!("scaling to {replicas}"));
    }
    assert_eq!(load.finish(&cache).await.failures(), 0);
}
