use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use causalmesh_client::{Client, Error};
use causalmesh_e2e::Cluster;
use causalmesh_test_servers::{Redis, wait_for, wait_until};

use crate::setup::{builder, client, clients, some, start_with_ring_held};

async fn start(size: u8, retention: &str) -> (Redis, Cluster) {
    Cluster::on_redis(size, &["--snapshot-retention", retention]).await
}

/// Sets keys, and waits until every node shows and caches them.
async fn publish(client: &Client, keys: [&str; 2], value: &str) {
    client.session().set_many(keys.map(|key| (key, value.to_owned()))).await.unwrap();
    for slot in client.reachable_slots() {
        let read = async || client.pinned(slot).session().get_many(keys).await.unwrap();
        wait_until("the write to show", async || read().await == [value; 2].map(some)).await;
    }
}

#[tokio::test]
async fn a_transaction_reads_one_snapshot_and_its_own_writes_on_every_node() {
    let (_redis, cluster) = start(3, "10m").await;
    for client in clients(&cluster, builder(&cluster)).await {
        publish(&client, ["a", "b"], "old").await;
        let session = client.session();
        session.set("own", "before").await.unwrap();
        let transaction = session.begin();
        let (a, own) = tokio::join!(transaction.get("a"), transaction.get("own"));
        assert_eq!((a, own), (Ok(some("old")), Ok(some("before"))));

        publish(&client, ["a", "b"], "new").await;
        transaction.set("c", "buffered").unwrap();
        transaction.delete("own").unwrap();
        for slot in 0..3 {
            let read = transaction.pinned(slot).get_many(["c", "b", "own", "a"]).await.unwrap();
            assert_eq!(read, [some("buffered"), some("old"), None, some("old")]);
        }
        assert_eq!(session.get_many(["own", "a"]).await.unwrap(), ["before", "new"].map(some));

        transaction.clone().commit().await.unwrap();
        assert_eq!(session.get_many(["own", "c"]).await.unwrap(), [None, some("buffered")]);
        assert_matches!(transaction.set("c", "late"), Err(Error::InvalidRequest(_)));
        assert_matches!(transaction.commit().await, Err(Error::InvalidRequest(_)));
    }
}

#[tokio::test]
async fn branches_share_the_snapshot_and_join_in_a_process_that_never_saw_the_fork() {
    let (_redis, cluster) = start(3, "10m").await;
    let (client, other_process) = (client(&cluster).await, client(&cluster).await);
    publish(&client, ["a", "b"], "old").await;
    let root = client.session().begin();
    root.set("inherited", "root").unwrap();
    let (left, right) = (root.fork().await.unwrap(), root.fork().await.unwrap());
    publish(&client, ["a", "b"], "new").await;

    left.set("inherited", "left").unwrap();
    left.set("both", "left").unwrap();
    right.set("both", "right").unwrap();
    assert_eq!(right.get_many(["a", "inherited"]).await.unwrap(), ["old", "root"].map(some));
    let [left, right] = [left.export().await, right.export().await]
        .map(|text| other_process.session().resume_transaction(&text?));
    let joined = left.unwrap();
    joined.join(&right.unwrap()).unwrap();
    assert_eq!(joined.get("b").await, Ok(some("old")));

    let stranger = client.session().begin();
    assert_matches!(joined.join(&stranger), Err(Error::SnapshotMismatch(_)));
    stranger.get("a").await.unwrap();
    assert_matches!(joined.join(&stranger), Err(Error::SnapshotMismatch(_)));

    let session = joined.session().clone();
    joined.commit().await.unwrap();
    assert_eq!(session.get_many(["inherited", "both"]).await.unwrap(), ["left", "right"].map(some));
}

#[tokio::test]
async fn the_second_run_has_the_version_that_ended_the_first_though_its_node_is_behind() {
    let (_redis, cluster) = start_with_ring_held(2).await;
    let client = client(&cluster).await;
    let runs = AtomicU32::new(0);
    let session = client.session();
    let read = session.transact(async |transaction| {
        transaction.pinned(0).get("other").await?;
        if runs.fetch_add(1, Relaxed) == 0 {
            client.pinned(1).session().set("created", "late").await?;
        }
        transaction.pinned(1).get("created").await
    });
    assert_eq!((read.await, runs.load(Relaxed)), (Ok(some("late")), 2));
}

#[tokio::test]
async fn transact_runs_again_only_after_an_expired_snapshot_and_not_for_ever() {
    let (_redis, cluster) = start(1, "1ms").await;
    let client = client(&cluster).await;
    let session = client.session();
    let runs = AtomicU32::new(0);
    let expire_first = async |expiries: u32| {
        runs.store(0, Relaxed);
        let outcome = session.transact(async |transaction| {
            let run = runs.fetch_add(1, Relaxed) + 1;
            transaction.set(format!("run {run} of {expiries}"), "done")?;
            transaction.get("a").await?;
            if run <= expiries {
                publish(&client, ["a", "b"], &format!("{run} of {expiries}")).await;
                return Err(wait_for("the snapshot to expire", async || {
                    transaction.get("b").await.err()
                })
                .await);
            }
            Ok(run)
        });
        (outcome.await, runs.load(Relaxed))
    };
    assert_eq!(expire_first(1).await, (Ok(2), 2));
    assert_eq!(session.get_many(["run 1 of 1", "run 2 of 1"]).await.unwrap(), [None, some("done")]);
    assert_matches!(expire_first(9).await, (Err(Error::SnapshotExpired(_)), 5));
    assert_eq!(cluster.metric("snapshot_aborts_total").await, 6.0);

    runs.store(0, Relaxed);
    let refused = session.transact(async |transaction| {
        runs.fetch_add(1, Relaxed);
        transaction.set([0; 9000], "value")
    });
    assert_matches!((refused.await, runs.load(Relaxed)), (Err(Error::KeyTooLarge(_)), 1));
}
