//! Clusters, clients and load that the tests share.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use causalmesh_client::{Builder, Bytes, Client, Routing, Transport};
use causalmesh_e2e::Cluster;
use causalmesh_test_servers::{Direction, PATIENCE, Redis, RedisOptions, wait_until};
use tokio::task::JoinSet;

pub const TRANSPORTS: [Transport; 2] = [Transport::Stream, Transport::Unary];

pub async fn start(size: u8) -> (Redis, Cluster) {
    let redis = Redis::start(RedisOptions::default()).await;
    let cluster = Cluster::start(size, &redis.url(), &[]).await;
    (redis, cluster)
}

/// A cluster whose ring carries nothing, so that only its token can show a session its writes.
pub async fn start_with_ring_held(size: u8) -> (Redis, Cluster) {
    let redis = Redis::start(RedisOptions::default()).await;
    let cluster = Cluster::plan(size, &redis.url(), &[]).with_proxied_links().await.launch().await;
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

/// Sessions that keep reading their own last write. Any failed call fails the test.
pub struct Load {
    tasks: JoinSet<()>,
    rounds: Vec<Arc<AtomicU64>>,
    stop: Arc<AtomicBool>,
}

impl Load {
    /// Each session writes once, before this returns.
    pub async fn reads(clients: &[Client]) -> Self {
        Self::start(clients, false).await
    }

    pub async fn reads_and_writes(clients: &[Client]) -> Self {
        Self::start(clients, true).await
    }

    async fn start(clients: &[Client], keeps_writing: bool) -> Self {
        let mut load = Self { tasks: JoinSet::new(), rounds: Vec::new(), stop: Arc::default() };
        for (key, session) in
            clients.iter().flat_map(|client| [client.session(), client.session()]).enumerate()
        {
            let (key, rounds, stop) =
                (format!("load:{key}"), Arc::new(AtomicU64::new(0)), load.stop.clone());
            load.rounds.push(rounds.clone());
            load.tasks.spawn(async move {
                let mut count = 0;
                while !stop.load(Relaxed) {
                    if keeps_writing || count == 0 {
                        // An increment that was sent twice would show.
                        count += 1;
                        assert_eq!(session.increment(&key, 1).await.unwrap(), count);
                    }
                    assert_eq!(session.get(&key).await.unwrap(), some(&count.to_string()));
                    rounds.fetch_add(1, Relaxed);
                }
            });
        }
        load.advance().await;
        load
    }

    /// Waits until every session has made some more calls.
    pub async fn advance(&mut self) {
        let goals: Vec<_> = self.rounds.iter().map(|rounds| rounds.load(Relaxed) + 10).collect();
        wait_until("the load to advance", async || {
            self.tasks.try_join_next().transpose().expect("a call failed");
            self.rounds.iter().zip(&goals).all(|(rounds, goal)| rounds.load(Relaxed) >= *goal)
        })
        .await;
    }

    pub async fn finish(mut self) {
        self.advance().await;
        self.stop.store(true, Relaxed);
        self.tasks.join_all().await;
    }
}
