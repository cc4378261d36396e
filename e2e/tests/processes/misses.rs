//! Reads that go to the store.

use causalmesh_e2e::Cluster;
use causalmesh_test_servers::{Direction, Proxy, wait_until};
use futures::future::join_all;

use crate::support::*;

#[tokio::test]
async fn a_slow_miss_does_not_overwrite_a_newer_write() {
    let redis = redis().await;
    let store_link = Proxy::start(redis.address()).await;
    let mut cluster = Cluster::plan(2, &redis.url(), &[]);
    cluster.nodes[0].store_url = redis.url_via(store_link.address());
    let cluster = cluster.launch().await;
    let client = cluster.client().await;
    let (reader, writer) = (client.pinned(0), client.pinned(1).session());
    wait_to_see(&client, [0], "progress", None).await;

    let bulk = "x".repeat(20_000);
    for (key, old, new) in [
        ("set", Some("old"), Some("new")),
        ("deleted", Some("old"), None),
        ("absent", None, Some("new")),
    ] {
        // This value's bytes show when the store has answered the miss.
        let marker = format!("marker of {key}");
        redis.cli(&["SET", &marker, &bulk]).await;
        if let Some(old) = old {
            redis.cli(&["SET", key, old]).await;
        }
        let answered = store_link.bytes_received(Direction::Replies) + bulk.len() as u64;
        store_link.hold(Direction::Replies);
        let overtake = async {
            wait_until("the store's reply", async || {
                store_link.bytes_received(Direction::Replies) >= answered
            })
            .await;
            match new {
                Some(new) => writer.set(key, new).await.unwrap(),
                None => writer.delete(key).await.unwrap(),
            }
            writer.set("progress", key).await.unwrap();
            wait_to_see(&client, [0], "progress", Some(key)).await;
            store_link.heal();
        };
        let session = reader.session();
        let (slow, ()) = tokio::join!(session.get_many([key, &marker]), overtake);
        assert_eq!(slow.unwrap()[0], new.map(Into::into));
        assert_eq!(text_on(&client, 0, key).await.as_deref(), new);
    }
}

#[tokio::test]
async fn parallel_misses_all_finish_and_share_reads_of_the_store() {
    let (redis, cluster, client) = on_redis(1, &[]).await;
    let keys: Vec<String> = (0..200).map(|index| format!("key{index}")).collect();
    let pairs = keys.iter().flat_map(|key| [key.as_str(); 2]);
    redis.cli(&["MSET"].into_iter().chain(pairs).collect::<Vec<_>>()).await;

    redis.pause();
    let reads = keys
        .iter()
        .chain(&keys)
        .map(async |key| assert_eq!(text_on(&client, 0, key).await.as_ref(), Some(key)));
    let release = async {
        wait_until("all reads to miss", async || cluster.metric(MISSES).await >= 400.0).await;
        redis.resume();
    };
    tokio::join!(join_all(reads), release);
    assert!(cluster.metric(r#"store_duration_seconds_count{operation="read"}"#).await <= 200.0);
}
