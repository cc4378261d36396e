//! Ring links that break, and their repair.

use std::time::{Duration, Instant};

use bytes::Bytes;
use causalmesh_client::{Client, Session};
use causalmesh_e2e::{Node, Run};
use causalmesh_proto::peer::LinkState;
use causalmesh_test_servers::{Direction, Proxy, wait_until};
use futures::{StreamExt, future::try_join_all, stream};

use crate::{raw::*, support::*};

#[tokio::test]
async fn without_ring_or_operator_a_write_still_shows_everywhere() {
    let (_redis, cluster, client) = proxied_on_redis(3, &[]).await;
    wait_to_see(&client, 0..3, "key", None).await;
    cluster.links().for_each(Proxy::cut);
    let misses = cluster.metric(MISSES).await;
    let mut slowest = Duration::ZERO;
    for slot in 0..3 {
        client.pinned(slot).session().set("key", slot.to_string()).await.unwrap();
        slowest = slowest.max(wait_to_see(&client, 0..3, "key", Some(&slot.to_string())).await);
    }
    println!(
        "measured: with every link cut, the slowest of 3 writes showed on all nodes after {slowest:.1?}"
    );
    assert_eq!(cluster.metric(MISSES).await, misses, "the log brought the writes, and no miss did");
}

async fn catch_up_waits(nodes: &[Node]) -> f64 {
    stream::iter(nodes).fold(0.0, async |sum, node| sum + node.metric(CATCH_UP_WAITS).await).await
}

/// Has a session write more on node 2 than its token can carry, until node 0 must catch up with it.
async fn wait_for_harm(first: &Node, client: &Client) {
    let before = first.metric(CATCH_UP_WAITS).await;
    wait_until("a read that must catch up", async || {
        let session = client.pinned(2).session();
        let writes = (0..200).map(|index| session.set(format!("burst{index}"), "value"));
        try_join_all(writes).await.unwrap();
        session.pinned(0).get("burst0").await.unwrap();
        first.metric(CATCH_UP_WAITS).await > before
    })
    .await;
    // Lets the nodes fall back on their polls, which alone can now bring node 0 this write.
    let value = format!("after {before} waits");
    text_on(client, 0, "polled").await;
    client.pinned(2).session().set("polled", value.clone()).await.unwrap();
    wait_to_see(client, [0], "polled", Some(&value)).await;
}

/// Waits until the workload has gone on for a while, and for two polls, without a read that waited.
async fn wait_for_calm(repair: &str, nodes: &[Node], run: &Run<Session>) {
    let start = Instant::now();
    let (mut waits, mut last_wait, mut calls) =
        (catch_up_waits(nodes).await, start, run.tally().succeeded());
    wait_until(&format!("no more catching up after {repair}"), async || {
        let now = catch_up_waits(nodes).await;
        if now != waits {
            (waits, last_wait, calls) = (now, Instant::now(), run.tally().succeeded());
        }
        last_wait.elapsed() > Duration::from_millis(2_500)
            && run.tally().succeeded() > calls + scaled(1_000)
    })
    .await;
    println!("measured: the last catch_up wait came {:.1?} after {repair}", last_wait - start);
}

#[tokio::test]
async fn after_any_repair_reads_stop_catching_up() {
    let (redis, mut cluster, client) = proxied_on_redis(4, &[]).await;
    cluster.links().for_each(|link| link.set_delay(Duration::from_millis(2)));
    let run = paced().start(client.with_timeout(Duration::from_secs(1)).session());

    cluster.links().for_each(Proxy::cut);
    wait_for_harm(&cluster.nodes[0], &client).await;
    cluster.links().for_each(Proxy::heal);
    wait_for_calm("mending all links", &cluster.nodes, &run).await;

    cluster.link(2, 3).black_hole(Direction::Both);
    wait_for_harm(&cluster.nodes[0], &client).await;
    cluster.link(2, 3).heal();
    wait_for_calm("mending a silent link", &cluster.nodes, &run).await;

    cluster.nodes[3].pause();
    wait_for_harm(&cluster.nodes[0], &client).await;
    cluster.nodes[3].resume();
    wait_for_calm("resuming a frozen node", &cluster.nodes, &run).await;

    cluster.nodes[3].kill();
    wait_for_harm(&cluster.nodes[0], &client).await;
    cluster.publish(0..3);
    wait_for_calm("dropping a dead node", &cluster.nodes[..3], &run).await;

    cluster.publish(0..4);
    cluster.nodes[3].restart().await;
    wait_for_calm("adding a node", &cluster.nodes, &run).await;
    finish(run, &cluster, &client, &redis.url()).await;
}

#[tokio::test]
async fn a_link_that_goes_silent_is_noticed_at_both_ends_and_replaced() {
    let (_redis, cluster, _client) = proxied_on_redis(3, &[]).await;
    for direction in [Direction::Requests, Direction::Replies] {
        let start = Instant::now();
        cluster.link(0, 1).black_hole(direction);
        let report =
            async |node: usize| health(channel(cluster.nodes[node].peer())).await.unwrap().0;
        wait_until("the sender to notice", async || {
            report(0).await.successor.unwrap().state() == LinkState::Down
        })
        .await;
        if direction == Direction::Requests {
            let is_down = async || report(1).await.predecessor.unwrap().state() == LinkState::Down;
            wait_until("the receiver to notice", is_down).await;
        }
        println!(
            "measured: a link that lost its {direction:?} was reported down after {:.1?}",
            start.elapsed()
        );
        assert_eq!(cluster.nodes[0].metric(r#"ring_link_up{link="successor"}"#).await, 0.0);
        cluster.link(0, 1).heal();
        cluster.wait_for_ring().await;
    }
}

#[tokio::test]
async fn a_paused_peer_catches_up_on_more_than_one_message_holds() {
    let (_redis, cluster, client) = on_redis(3, &["--log-retention", "10m"]).await;
    let sizes = std::iter::repeat_n(16 << 10, 1_024).chain([8 * MIB]);
    let entries: Vec<(String, Bytes)> = sizes
        .enumerate()
        .map(|(index, size)| (format!("key{index}"), vec![index as u8; size].into()))
        .collect();
    let (keys, values): (Vec<_>, Vec<_>) =
        entries.iter().map(|(key, value)| (key, Some(value.clone()))).unzip();
    let peer = client.pinned(1);
    peer.session().get_many(keys.iter().copied().chain([&"done".to_owned()])).await.unwrap();
    let misses = cluster.nodes[1].metric(MISSES).await;

    cluster.nodes[1].pause();
    let writer = client.pinned(0).session();
    let write = |(key, value)| async { writer.set(key, value).await.unwrap() };
    stream::iter(entries.clone()).for_each_concurrent(32, write).await;
    writer.set("done", "yes").await.unwrap();
    cluster.nodes[1].resume();

    wait_to_see(&client, [1], "done", Some("yes")).await;
    assert!(peer.session().get_many(&keys).await.unwrap() == values);
    assert_eq!(cluster.nodes[1].metric(MISSES).await, misses);
    cluster.wait_for_ring().await;
}

#[tokio::test]
async fn a_node_that_is_behind_the_trimmed_log_starts_cold() {
    let flags = ["--log-retention", "1s", "--tombstone-grace", "1s"];
    let (redis, cluster, client) = proxied_on_redis(2, &flags).await;
    let writer = client.pinned(0).session();
    writer.set_many([("changed", "old"), ("deleted", "old")]).await.unwrap();
    wait_to_see(&client, 0..2, "deleted", Some("old")).await;

    cluster.nodes[1].pause();
    cluster.links().for_each(Proxy::cut);
    writer.set("changed", "new").await.unwrap();
    writer.delete("deleted").await.unwrap();
    wait_until_forgotten(&redis, "deleted").await;
    // After this the token no longer carries the values, but names writes that node 1 lacks.
    wait_to_see(&client, [0], "deleted", None).await;
    writer.get("deleted").await.unwrap();
    cluster.nodes[1].resume();

    assert_eq!(
        writer.pinned(1).get_many(["changed", "deleted"]).await.unwrap(),
        [Some("new".into()), None]
    );
    assert_eq!(cluster.nodes[1].metric("cold_starts_total").await, 1.0);
    assert_eq!(cluster.nodes[0].metric("cold_starts_total").await, 0.0);
}
