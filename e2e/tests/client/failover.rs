use std::time::Duration;

use causalmesh_client::{Builder, Client, Error, Routing};
use causalmesh_e2e::{Cluster, Node};
use causalmesh_test_servers::{Direction, PATIENCE, Port, Proxy, Redis, RedisOptions, wait_until};

use crate::{
    load::Load,
    setup::{TRANSPORTS, builder, client, clients, connect, some, start, wait_for_slots},
};

/// A socket's state in `/proc/net/tcp`.
const ESTABLISHED: &str = "01";

/// Reaches the first node through a proxy, and the others directly.
async fn behind_proxy(cluster: &Cluster) -> (Proxy, Builder) {
    let proxy = Proxy::start(cluster.nodes[0].grpc()).await;
    let seeds = [proxy.address()].into_iter().chain(cluster.nodes[1..].iter().map(Node::grpc));
    let builder = builder(cluster).addresses(seeds.map(|seed| seed.to_string())).discovery(false);
    (proxy, builder)
}

#[tokio::test]
async fn no_read_fails_while_a_node_dies() {
    let (_redis, mut cluster) = start(2).await;
    let load = Load::reads(&clients(&cluster, builder(&cluster)).await).await;
    cluster.nodes[0].kill();
    load.finish().await;
}

#[tokio::test]
async fn calls_leave_a_silent_node_until_it_speaks_again() {
    let (_redis, cluster) = start(2).await;
    for transport in TRANSPORTS {
        let (proxy, builder) = behind_proxy(&cluster).await;
        let session = connect(&cluster, builder.transport(transport)).await.session();
        session.pinned(1).set("key", "value").await.unwrap();

        proxy.hold(Direction::Both);
        // Shorter than the keep-alive, so only asking another node can save the read.
        assert_eq!(
            session.with_timeout(Duration::from_secs(10)).get("key").await,
            Ok(some("value"))
        );
        session.set("key", "not sent to the silent node").await.unwrap();

        proxy.heal();
        wait_until("calls to return to the node", async || {
            session.get("key").await.is_ok() && session.last_slot() == Some(0)
        })
        .await;
    }
}

#[tokio::test]
async fn a_rolling_restart_and_a_scale_down_fail_no_call() {
    let (_redis, mut cluster) = start(3).await;
    let clients = clients(&cluster, builder(&cluster)).await;
    let mut load = Load::reads_and_writes(&clients).await;
    for index in 0..3 {
        cluster.nodes[index].terminate();
        assert!(cluster.nodes[index].exit_status().await.success());
        cluster.nodes[index].restart().await;
        for client in &clients {
            wait_for_slots(client, &[0, 1, 2]).await;
        }
        load.advance().await;
    }
    cluster.publish([2]);
    for node in &mut cluster.nodes[..2] {
        node.terminate();
        assert!(node.exit_status().await.success());
    }
    load.finish().await;
    assert_eq!(clients[0].members().unwrap().members.len(), 1);
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_not_sent_again() {
    let (redis, cluster) = start(2).await;
    for transport in TRANSPORTS {
        let (proxy, builder) = behind_proxy(&cluster).await;
        let client = connect(&cluster, builder.transport(transport)).await;
        let (session, key) = (client.session(), format!("{transport:?}"));
        session.pinned(1).get(&key).await.unwrap();

        proxy.hold(Direction::Replies);
        let (outcome, ()) = tokio::join!(session.increment(&key, 1), async {
            wait_until("the write to be stored", async || {
                redis.cli(&["GET", &key]).await.trim() == "1"
            })
            .await;
            proxy.cut();
        });
        assert_matches!(outcome, Err(Error::OutcomeUnknown(_)));
        assert_eq!(session.pinned(1).increment(&key, 1).await, Ok(2));
    }
}

#[tokio::test]
async fn a_deadline_tells_a_write_that_was_sent_from_one_that_was_not() {
    let (_redis, mut cluster) = start(1).await;
    let (proxy, builder) = behind_proxy(&cluster).await;
    let clients = clients(&cluster, builder).await;
    let sessions =
        clients.iter().map(|client| client.with_timeout(Duration::from_secs(1)).session());
    proxy.hold(Direction::Both);
    for session in sessions.clone() {
        assert_matches!(session.get("key").await, Err(Error::DeadlineExceeded(_)));
        assert_matches!(session.set("key", "1").await, Err(Error::OutcomeUnknown(_)));
    }
    cluster.nodes[0].kill();
    proxy.cut();
    for (client, session) in clients.iter().zip(sessions) {
        wait_for_slots(client, &[]).await;
        assert_matches!(session.set("key", "2").await, Err(Error::Unavailable(_)));
    }
    proxy.heal();
    let ((), waited) = tokio::join!(cluster.nodes[0].restart(), async {
        clients[0].session().set("key", "3").await
    });
    waited.unwrap();
}

#[tokio::test]
async fn the_client_follows_the_ring_after_its_seed_has_gone() {
    let (_redis, mut cluster) = start(3).await;
    cluster.publish([0, 1]);
    cluster.wait_for_ring().await;
    let client = builder(&cluster).connect().await.unwrap();
    wait_for_slots(&client, &[0, 1]).await;
    cluster.nodes[0].kill();
    cluster.publish([1, 2]);
    wait_for_slots(&client, &[1, 2]).await;
    cluster.publish([2]);
    wait_for_slots(&client, &[2]).await;
    client.session().set("key", "value").await.unwrap();
}

#[tokio::test]
async fn the_seed_leads_to_a_new_cluster_whatever_its_epoch() {
    let (_redis, mut cluster) = start(3).await;
    let client = client(&cluster).await;
    cluster.publish([0, 1]);
    wait_for_slots(&client, &[0, 1]).await;

    let other_store = Redis::start(RedisOptions::default()).await;
    let mut ring = cluster.ring_for(0);
    (ring.cluster_id, ring.epoch, ring.members[1]) =
        ("recreated".into(), 1, cluster.nodes[2].member());
    for index in [0, 2] {
        let node = &mut cluster.nodes[index];
        node.kill();
        node.store_url = other_store.url();
        node.write_ring(&ring);
        node.restart().await;
    }
    // While a member of the old cluster is left, the seed's new owner is a stranger.
    assert_eq!(client.status().await.unwrap().members.cluster_id, "recreated");
    assert_eq!(
        (client.members().unwrap().cluster_id, client.reachable_slots()),
        (cluster.id.clone(), vec![1])
    );

    cluster.nodes[1].kill();
    wait_for_slots(&client, &[0, 2]).await;
    assert_eq!(client.members().unwrap().cluster_id, "recreated");
}

#[tokio::test]
async fn a_port_forward_is_enough_where_the_members_are_out_of_reach() {
    let (_redis, cluster) = start(2).await;
    let (nowhere, other_store) = (Port::reserve(), Redis::start(RedisOptions::default()).await);
    let mut stranger = Cluster::plan(1, &other_store.url(), &[]);
    stranger.id = "stranger".into();
    let stranger = stranger.launch().await;
    let mut ring = cluster.ring_for(0);
    ring.epoch += 1;
    ring.members[0].client_address = stranger.nodes[0].grpc().to_string();
    ring.members[1].client_address = nowhere.address().to_string();
    cluster.nodes[1].write_ring(&ring);
    wait_until("the new ring", async || {
        cluster.nodes[1].metric("ring_epoch").await == ring.epoch as f64
    })
    .await;

    let forward = Proxy::start(cluster.nodes[1].grpc()).await;
    let address = format!("http://localhost:{}", forward.address().port());
    let client = Client::builder()
        .address(address)
        .routing(Routing::Hop)
        .timeout(PATIENCE)
        .connect()
        .await
        .unwrap();
    let session = client.session();
    session.set("key", "value").await.unwrap();
    assert_eq!(session.get("key").await, Ok(some("value")));
    assert_eq!(client.reachable_slots(), [1]);
    let nodes = client.status().await.unwrap().nodes;
    assert_matches!(&nodes[..], [(_, Err(Error::Unavailable(_))), (_, Ok(_))]);
}

#[tokio::test]
async fn a_node_is_reached_over_ipv6_past_a_seed_that_is_down() {
    let (redis, nowhere) = (Redis::start(RedisOptions::default()).await, Port::reserve());
    let mut cluster = Cluster::plan(1, &redis.url(), &[]);
    cluster.nodes[0].host = std::net::Ipv6Addr::LOCALHOST.into();
    let cluster = cluster.launch().await;
    let down = Client::builder().address(nowhere.address().to_string()).timeout(PATIENCE);
    assert_matches!(down.clone().connect().await, Err(Error::Unavailable(cause)) if cause.contains("refused"));
    let client = down.address(cluster.nodes[0].grpc().to_string()).connect().await.unwrap();
    client.session().set("key", "value").await.unwrap();
}

#[tokio::test]
async fn the_connections_close_with_the_last_handle() {
    let (_redis, cluster) = start(1).await;
    let sockets = || {
        let port = format!(":{:04X}", cluster.nodes[0].grpc().port());
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        rows.filter(|row| row[2].ends_with(&port) && row[3] == ESTABLISHED).count()
    };
    let session = client(&cluster).await.session();
    session.set("key", "value").await.unwrap();
    wait_until("one connection", async || sockets() == 1).await;
    drop(session);
    wait_until("the connection to close", async || sockets() == 0).await;
}
