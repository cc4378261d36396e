//! Load under which no call may fail.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use causalmesh_client::Client;
use causalmesh_test_servers::wait_until;
use tokio::task::JoinSet;

use crate::setup::some;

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
