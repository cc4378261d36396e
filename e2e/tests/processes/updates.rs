//! Conditional writes and expiry.

use std::time::{Duration, Instant};

use causalmesh_client::{Bytes, Ttl};
use causalmesh_test_servers::wait_until;
use futures::{StreamExt, future::join_all, stream};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3_600);

#[tokio::test]
async fn increments_through_three_nodes_each_count_once() {
    let (redis, _cluster, client) = on_redis(3, &[]).await;
    let (count, start) = (scaled(10_000) as i64, Instant::now());
    let increment = async |index| {
        client.pinned(index as u32 % 3).session().increment("counter", 1).await.unwrap()
    };
    let mut sums: Vec<i64> =
        stream::iter(0..count).map(increment).buffer_unordered(24).collect().await;
    println!(
        "measured: {count} increments of one key, 24 at a time through three nodes, took {:.1?}",
        start.elapsed()
    );
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=count));
    assert_eq!(redis.cli(&["GET", "counter"]).await, count.to_string());
    wait_to_see(&client, 0..3, "counter", Some(&count.to_string())).await;
}

#[tokio::test]
async fn one_of_100_racing_calls_sets_an_absent_key() {
    let (_redis, _cluster, client) = on_redis(3, &[]).await;
    // First a key that never was, then one that was deleted.
    for _ in 0..2 {
        let race = async |racer: u32| {
            let session = client.pinned(racer % 3).session();
            let has_won = session.set_if_absent("lock", racer.to_string(), None).await.unwrap();
            (has_won, text(&session, "lock").await.unwrap())
        };
        let results = join_all((0..100).map(race)).await;
        let winners: Vec<usize> = (0..100).filter(|&racer| results[racer].0).collect();
        assert_eq!(winners.len(), 1);
        assert!(
            results.iter().all(|(_, holder)| *holder == winners[0].to_string()),
            "every loser sees who won"
        );
        let holder = Bytes::from(winners[0].to_string());
        assert!(
            client
                .session()
                .compare_and_set("lock", Some(holder), None, None)
                .await
                .unwrap()
                .applied
        );
    }
}

#[tokio::test]
async fn a_comparison_is_decided_by_the_store_and_not_by_a_stale_cache() {
    let (_redis, cluster, client) = proxied_on_redis(2, &[]).await;
    client.session().set("key", "first").await.unwrap();
    wait_to_see(&client, 0..2, "key", Some("first")).await;
    cluster.links().for_each(|link| link.cut());
    client.pinned(0).session().set("key", "second").await.unwrap();

    let stale = client.pinned(1).session();
    let swap = async |from: &'static str| {
        stale.compare_and_set("key", Some(from.into()), Some("third".into()), None).await
    };
    let refused = swap("first").await.unwrap();
    assert_eq!((refused.applied, refused.value), (false, Some("second".into())));
    assert!(swap("second").await.unwrap().applied);
    wait_to_see(&client, 0..2, "key", Some("third")).await;
}

#[tokio::test]
async fn an_expired_key_is_gone_everywhere_and_never_comes_back() {
    let (redis, mut cluster, client) =
        on_redis(3, &["--log-retention", "1s", "--tombstone-grace", "1s"]).await;
    let session = client.session();
    let (start, ttl) = (Instant::now(), Duration::from_millis(500));
    session.set_with_ttl("counter", "7", ttl).await.unwrap();
    session.set_with_ttl("key", "value", ttl).await.unwrap();
    wait_until("the key to expire", async || text(&session, "key").await.is_none()).await;
    assert!(start.elapsed() >= ttl.mul_f64(0.9));
    cluster.nodes[2].restart().await;
    for slot in 0..3 {
        assert_eq!(text(&session.pinned(slot), "key").await, None);
    }
    assert_eq!(session.increment("counter", 1).await.unwrap(), 1);
    assert_eq!(session.ttl("counter").await.unwrap(), Ttl::Persistent);
    wait_until("the store to drop the key", async || redis.cli(&["EXISTS", "key"]).await == "0")
        .await;
    assert_eq!(redis.cli(&["GET", "counter"]).await, "1");
}

#[tokio::test]
async fn a_new_sessions_expiring_key_lives_although_stamps_are_ahead_of_the_clocks() {
    let (redis, mut cluster, _) = on_redis(1, &[]).await;
    let clock_was_a_day_ahead = "local time = (redis.call('TIME')[1] + 86400) * 1000000 \
        redis.call('HSET', '__causalmesh:state', 'highest', struct.pack('>I8B', time, 0))";
    redis.cli(&["EVAL", clock_was_a_day_ahead, "0"]).await;
    cluster.nodes[0].restart().await;
    let session = cluster.client().await.session();
    session.set_with_ttl("key", "value", HOUR).await.unwrap();
    let ttl = session.ttl("key").await.unwrap();
    assert!(matches!(ttl, Ttl::Remaining(left) if left > HOUR / 2 && left <= HOUR), "{ttl:?}");
}
