//! Clusters and clients that the tests share.

use causalmesh_client::{Builder, Bytes, Client, Routing, Transport};
use causalmesh_e2e::Cluster;
use causalmesh_test_servers::{Direction, PATIENCE, Redis, wait_until};

pub const TRANSPORTS: [Transport; 2] = [Transport::Stream, Transport::Unary];

pub async fn start(size: u8) -> (Redis, Cluster) {
    Cluster::on_redis(size, &[]).await
}

/// A cluster whose ring carries nothing, so that only its token can show a session its writes.
pub async fn start_with_ring_held(size: u8) -> (Redis, Cluster) {
    let (redis, cluster) = Cluster::proxied_on_redis(size, &[]).await;
    cluster.links().for_each(|link| link.hold(Direction::Both));
    (redis, cluster)
}

/// Starts from the first node.
pub fn builder(cluster: &Cluster) -> Builder {
    Client::builder()
        .address(cluster.nodes[0].grpc().to_string())
        .routing(Routing::Hop)
        .timeout(PATIENCE)
}

/// Connects, and waits until every node is within reach.
pub async fn connect(cluster: &Cluster, builder: Builder) -> Client {
    let client = builder.connect().await.unwrap();
    wait_for_slots(&client, &(0..cluster.nodes.len() as u32).collect::<Vec<_>>()).await;
    client
}

pub async fn client(cluster: &Cluster) -> Client {
    connect(cluster, builder(cluster)).await
}

/// One for each transport.
pub async fn clients(cluster: &Cluster, builder: Builder) -> Vec<Client> {
    futures::future::join_all(
        TRANSPORTS.map(|transport| connect(cluster, builder.clone().transport(transport))),
    )
    .await
}

pub async fn wait_for_slots(client: &Client, slots: &[u32]) {
    wait_until(&format!("the client to reach just {slots:?}"), async || {
        client.reachable_slots() == slots
    })
    .await;
}

pub fn some(text: &str) -> Option<Bytes> {
    Some(text.to_owned().into())
}
