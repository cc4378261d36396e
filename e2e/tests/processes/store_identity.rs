//! One store belongs to one cluster, one slot to one process, and a store may go backwards.

use std::time::Instant;

use causalmesh_client::{Client, Error, Session};
use causalmesh_e2e::{Cluster, Node};
use causalmesh_test_servers::{Postgres, PostgresOptions, wait_until};

use crate::{raw::*, support::*};

/// Checks that all nodes drop `old`'s world for the store's, in which "key" holds `stored`.
async fn assert_renewal(cluster: &Cluster, client: &Client, old: &Session, stored: Option<&str>) {
    let start = Instant::now();
    for slot in 0..3 {
        let is_refused = async || {
            matches!(old.fork().pinned(slot).get("key").await, Err(Error::ForeignToken(_)))
        };
        wait_until(&format!("node {slot} to refuse the old token"), is_refused).await;
        assert_eq!(text_on(client, slot, "key").await.as_deref(), stored);
    }
    println!(
        "measured: all nodes refused old tokens {:.1?} after the store went backwards",
        start.elapsed()
    );
    assert!(matches!(old.set("key", "revived").await, Err(Error::ForeignToken(_))));
    for node in &cluster.nodes {
        assert!(node.metric("store_renewals_total").await >= 1.0);
        assert_ne!(health(channel(node.peer())).await.unwrap().0.store_renewed_at, 0);
    }
    let run = paced().start(client.session());
    run.advance(1_000).await;
    let tally = finish(run, cluster, client, &cluster.nodes[0].store_url).await;
    assert_eq!(tally.failures(), 0, "{tally}");
}

async fn write_everywhere(client: &Client, value: &'static str) -> Session {
    let session = client.session();
    session.pinned(0).set("key", value).await.unwrap();
    wait_to_see(client, 0..3, "key", Some(value)).await;
    session
}

#[tokio::test]
async fn a_wiped_redis_empties_the_caches_and_ends_old_sessions() {
    let (redis, cluster, client) = on_redis(3, &[]).await;
    let old = write_everywhere(&client, "lost").await;
    redis.cli(&["FLUSHALL"]).await;
    assert_renewal(&cluster, &client, &old, None).await;
}

#[tokio::test]
async fn a_restored_redis_empties_the_caches_and_ends_old_sessions() {
    let (mut redis, cluster, client) = on_redis(3, &[]).await;
    write_everywhere(&client, "saved").await;
    redis.cli(&["SAVE"]).await;
    let old = write_everywhere(&client, "lost").await;
    redis.restart().await;
    assert_renewal(&cluster, &client, &old, Some("saved")).await;
}

#[tokio::test]
async fn a_wiped_postgres_empties_the_caches_and_ends_old_sessions() {
    let postgres = Postgres::start(PostgresOptions::default()).await;
    let cluster = Cluster::start(3, &postgres.url(), &[]).await;
    let client = cluster.client().await;
    let old = write_everywhere(&client, "lost").await;
    postgres.sql("DROP SCHEMA causalmesh CASCADE").await;
    assert_renewal(&cluster, &client, &old, None).await;
}

#[tokio::test]
async fn a_second_cluster_waits_until_the_first_ones_lease_lapses() {
    let (redis, mut first, client) = on_redis(1, &[]).await;
    let mut second = Cluster::plan(1, &redis.url(), &[]);
    second.id = "second".into();
    second.publish([0]);
    let waiting = &mut second.nodes[0];
    waiting.spawn();
    waiting.wait_for_log("is using this store").await;
    assert!(!waiting.is_ready().await);
    client.session().set("key", "from the first").await.unwrap();

    first.nodes[0].kill();
    let start = Instant::now();
    waiting.wait_until_ready().await;
    println!(
        "measured: a second cluster took the store over {:.1?} after the first died",
        start.elapsed()
    );
    assert_eq!(value(Raw::new(waiting.grpc()).unary(get("key")).await).unwrap(), "from the first");
}

#[tokio::test]
async fn a_second_claimant_of_a_slot_fences_the_first() {
    let (redis, mut cluster, client) = on_redis(3, &[]).await;
    let run = paced().start(client.session());
    run.advance(500).await;

    // The first claimant never learns of the new ring, as if it were cut off from the operator.
    let mut first = std::mem::replace(&mut cluster.nodes[1], Node::new(1, &redis.url(), &[]));
    cluster.publish(0..3);
    cluster.nodes[1].restart().await;
    assert!(Raw::new(first.grpc()).unary(set("key", "from the fenced")).await.is_err());
    assert_eq!(first.exit_status().await.code(), Some(1));
    assert!(first.log().contains("claimed this slot"));

    cluster.wait_for_ring().await;
    run.advance(500).await;
    finish(run, &cluster, &client, &redis.url()).await;
    assert_eq!(redis.cli(&["EXISTS", "key"]).await, "0");
    assert_eq!(cluster.metric("store_renewals_total").await, 0.0);
}
