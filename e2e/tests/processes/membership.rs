//! Ring files, and who may link to a node.

use std::fs;

use causalmesh_e2e::{Cluster, Node, http_get};
use causalmesh_test_servers::{wait_for, wait_until};

use crate::{raw::*, support::*};

async fn listed_slots(node: &Node) -> Vec<u32> {
    let members = Raw::new(node.grpc()).status().await.members.unwrap();
    members.members.iter().map(|member| member.slot).collect()
}

#[tokio::test]
async fn the_ring_grows_turns_and_shrinks_under_load_with_warm_caches() {
    let (redis, mut cluster, client) = on_redis(3, &[]).await;
    let run = paced().start(client.session());
    cluster.nodes.extend([3, 4].map(|slot| Node::new(slot, &redis.url(), &[])));
    cluster.publish(0..3);
    for node in &mut cluster.nodes[3..] {
        node.spawn();
    }
    run.advance(500).await;
    let probe =
        wait_for("a probe", async || http_get(cluster.nodes[3].http(), "/readyz").await.ok());
    assert_eq!(probe.await.0, 503, "a node claims its slot only once the ring lists it");

    for members in [&[0, 1, 2, 3, 4][..], &[4, 2, 0, 3, 1], &[3, 1], &[2], &[0, 1, 2, 3, 4]] {
        cluster.publish(members.iter().copied());
        cluster.wait_for_ring().await;
        let slots: Vec<u32> = members.iter().map(|&index| index as u32).collect();
        assert_eq!(listed_slots(&cluster.nodes[members[0]]).await, slots);
        run.advance(scaled(2_000)).await;
    }
    let tally = finish(run, &cluster, &client, &redis.url()).await;
    assert_eq!(tally.failures(), 0, "{tally}");
    assert_eq!(cluster.metric("cold_starts_total").await, 0.0);
}

#[tokio::test]
async fn a_node_that_the_ring_has_dropped_still_serves_safely() {
    let (redis, mut cluster, client) = on_redis(3, &[]).await;
    cluster.publish([0, 1]);
    cluster.wait_for_ring().await;
    wait_to_see(&client, 0..3, "key", None).await;
    let session = client.session();
    for (writer, reader) in [(0, 2), (2, 0)] {
        let value = format!("from {writer}");
        session.pinned(writer).set("key", value.clone()).await.unwrap();
        assert_eq!(text(&session.pinned(reader), "key").await.as_ref(), Some(&value));
        wait_to_see(&client, 0..3, "key", Some(&value)).await;
        assert_eq!(redis.cli(&["GET", "key"]).await, value);
    }
}

#[tokio::test]
async fn a_broken_ring_file_leaves_the_last_ring_in_force() {
    let (_redis, mut cluster, client) = on_redis(2, &[]).await;
    cluster.publish([1, 0]);
    cluster.wait_for_ring().await;
    let node = &cluster.nodes[0];
    let whole = fs::read_to_string(node.ring_file()).unwrap();
    let next = whole.replace("epoch: 2", "epoch: 3");
    let cut_before = |text: &str| next[..next.rfind(text).unwrap()].to_owned();
    let broken = [
        String::new(),
        cut_before("clientAddress"),
        cut_before("members"),
        cut_before("- slot: 1"),
        next.replace("members", "membres"),
        next.replace("slot: 1", "slot: 0"),
        next.replace("slot: 1", "slot: 64"),
        whole.replace("epoch: 2", "epoch: 1").replace("slot: 1", "slot: 5"),
    ];
    let complaints =
        || node.log().lines().filter(|line| line.contains("WARN") && line.contains("ring")).count();
    for text in broken {
        let before = complaints();
        fs::write(node.ring_file(), &text).unwrap();
        wait_until(&format!("a warning about {text:?}"), async || complaints() > before).await;
        assert_eq!(
            (node.metric("ring_epoch").await, listed_slots(node).await),
            (2.0, vec![1, 0]),
            "{text}"
        );
    }
    assert!(node.log().contains("membres"), "a misspelt field is named");
    client.pinned(0).session().set("key", "value").await.unwrap();
    wait_to_see(&client, 0..2, "key", Some("value")).await;

    let from_windows =
        format!("\u{feff}# edited by hand\n{}", next.replace("epoch: 3", "epoch: \"3\""))
            .replace('\n', "\r\n");
    fs::write(node.ring_file(), from_windows).unwrap();
    wait_until("the mended file", async || node.metric("ring_epoch").await == 3.0).await;
}

#[tokio::test]
async fn the_handshake_refuses_another_cluster_or_slot() {
    let (_redis, cluster, _client) = on_redis(2, &[]).await;
    let peer = channel(cluster.nodes[1].peer());
    assert!(
        shake_hands(peer.clone(), "another", 0, 1).await.unwrap_err().message().contains("cluster")
    );
    assert!(
        shake_hands(peer.clone(), &cluster.id, 0, 2).await.unwrap_err().message().contains("slot")
    );
    shake_hands(peer.clone(), &cluster.id, 64, 1).await.unwrap_err();
    shake_hands(peer, &cluster.id, 0, 1).await.unwrap();
}

#[tokio::test]
async fn a_stranger_at_a_members_address_gets_no_write() {
    let (_redis, mut cluster, client) = on_redis(2, &[]).await;
    let other_redis = redis().await;
    let mut other = Cluster::plan(1, &other_redis.url(), &[]);
    other.id = "another".into();
    // Node 1 comes back on the same ports, as the only member of another cluster.
    let mut stranger = cluster.nodes.remove(1);
    stranger.kill();
    (stranger.slot, stranger.store_url) = (0, other_redis.url());
    other.nodes[0] = stranger;
    let other = other.launch().await;

    cluster.nodes[0].wait_for_log("another").await;
    client.pinned(0).session().set("key", "value").await.unwrap();
    wait_to_see(&client, [0], "key", Some("value")).await;
    assert_eq!(cluster.nodes[0].metric("ring_link_up").await, 0.0);
    assert_eq!(value(Raw::new(other.nodes[0].grpc()).unary(get("key")).await), None);
}
