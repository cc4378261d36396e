use std::{collections::BTreeSet, time::Duration};

use causalmesh_client::{Bytes, Error, Routing, Swap, Ttl, Write};
use causalmesh_test_servers::wait_until;
use futures::future::try_join_all;
use tokio::task::JoinSet;

use crate::setup::{builder, client, clients, connect, some, start, start_with_ring_held};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn every_call_sees_the_last_one_from_another_node() {
    let (redis, cluster) = start(3).await;
    for client in clients(&cluster, builder(&cluster)).await {
        let session = client.session();
        session.set_many([("a", "1"), ("b", ""), ("c", "3")]).await.unwrap();
        assert_eq!(
            session.get_many(["c", "missing", "b"]).await.unwrap(),
            [some("3"), None, some("")]
        );
        session.write([Write::delete("c"), Write::set_with_ttl("b", "2", HOUR)]).await.unwrap();
        assert_eq!(session.ttl("c").await, Ok(Ttl::Absent));
        assert_matches!(session.ttl("b").await, Ok(Ttl::Remaining(left)) if left > HOUR / 2 && left <= HOUR);
        assert_eq!(session.persist("b").await, Ok(true));
        assert_eq!(session.ttl("b").await, Ok(Ttl::Persistent));
        assert_eq!(session.expire("c", HOUR).await, Ok(false));
        assert_eq!(session.expire("b", HOUR).await, Ok(true));
        assert_eq!(session.increment("b", 1).await, Ok(3));
        assert_matches!(session.ttl("b").await, Ok(Ttl::Remaining(_)));

        assert_eq!(session.increment("a", -3).await, Ok(-2));
        assert_eq!(session.set_if_absent("a", "x", None).await, Ok(false));
        assert_eq!(session.set_if_absent("c", "x", Some(HOUR)).await, Ok(true));
        let swap = |applied, value| Ok(Swap { applied, value });
        assert_eq!(
            session.compare_and_set("c", some("y"), some("z"), None).await,
            swap(false, some("x"))
        );
        assert_eq!(session.compare_and_set("c", some("x"), None, None).await, swap(true, None));

        session.set_with_ttl(b"\0\xff", vec![0, 255], HOUR).await.unwrap();
        assert_eq!(session.get(b"\0\xff").await, Ok(Some(vec![0, 255].into())));
        session.delete(b"\0\xff").await.unwrap();
        assert_eq!(session.get(b"\0\xff").await, Ok(None));

        redis.cli(&["SET", "a", "bypassed"]).await;
        assert_eq!(session.invalidate("a").await, Ok(some("bypassed")));
        assert_eq!(session.get("a").await, Ok(some("bypassed")));
    }
}

#[tokio::test]
async fn each_routing_picks_the_nodes_that_it_says() {
    let (_redis, cluster) = start(3).await;
    let session = client(&cluster).await.session();
    for (routing, nodes) in
        [(Routing::Local, 1), (Routing::Spread, 3), (Routing::Hop, 3), (Routing::Slot(2), 1)]
    {
        // A stall of this machine sends a read to a second node.
        wait_until(&format!("{routing:?} to use {nodes} nodes"), async || {
            let mut slots = BTreeSet::new();
            for _ in 0..6 {
                session.with_routing(routing).get_many([""; 0]).await.unwrap();
                slots.extend(session.last_slot());
            }
            slots.len() == nodes
        })
        .await;
    }
    assert_eq!(session.last_slot(), Some(2));
    let error =
        session.pinned(9).with_timeout(Duration::from_millis(50)).get("key").await.unwrap_err();
    assert_eq!(error, Error::Unavailable("the node in slot 9 is not in the ring".into()));
}

#[tokio::test]
async fn the_node_on_the_same_machine_is_preferred() {
    let (_redis, cluster) = start(3).await;
    let mut ring = cluster.ring_for(0);
    ring.epoch += 1;
    ring.members
        .iter_mut()
        .for_each(|member| member.machine = Some(format!("machine-{}", member.slot)));
    cluster.nodes.iter().for_each(|node| node.write_ring(&ring));
    for slot in 0..3 {
        let builder = builder(&cluster).routing(Routing::Local).machine(format!("machine-{slot}"));
        let client = connect(&cluster, builder).await;
        wait_until("the new ring", async || client.members().unwrap().epoch == ring.epoch).await;
        let session = client.session();
        wait_until(&format!("a call to go to slot {slot}"), async || {
            session.get_many([""; 0]).await.is_ok() && session.last_slot() == Some(slot)
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_session_that_many_tasks_share_loses_no_write() {
    let (_redis, cluster) = start_with_ring_held(3).await;
    let session = client(&cluster).await.session();
    // More than a node joins in one call.
    let keys: Vec<_> = (0..1100).map(|key| key.to_string()).collect();
    session.pinned(2).get_many(&keys).await.unwrap();
    let mut tasks = JoinSet::new();
    for (index, key) in keys.iter().cloned().enumerate() {
        let session = session.pinned(index as u32 % 2);
        tasks.spawn(async move { session.set(&key, key.clone()).await.unwrap() });
    }
    tasks.join_all().await;
    let reader = session.pinned(2);
    let read = try_join_all(keys.iter().map(|key| reader.get(key))).await.unwrap();
    assert_eq!(read, keys.iter().map(|key| some(key)).collect::<Vec<_>>());
}

#[tokio::test]
async fn bad_input_is_named_and_harms_no_other_call() {
    let (_redis, cluster) = start(1).await;
    let largest = Bytes::from(vec![7; 8 << 20]);
    for client in clients(&cluster, builder(&cluster)).await {
        let session = client.session();
        let too_large = (0..6).map(|key| (key.to_string(), largest.clone()));
        let (before, refused, after) = tokio::join!(
            session.set("before", "1"),
            session.set_many(too_large),
            session.set("after", "1")
        );
        assert_matches!((before, refused, after), (Ok(()), Err(Error::RequestTooLarge(_)), Ok(())));
        assert_matches!(session.get(vec![0; 8193]).await, Err(Error::KeyTooLarge(_)));
        assert_matches!(
            session.set("key", vec![0; (8 << 20) + 1]).await,
            Err(Error::ValueTooLarge(_))
        );
        assert_matches!(session.get_many(vec!["key"; 10_001]).await, Err(Error::TooManyKeys(_)));
        assert_matches!(session.set("__causalmesh:id", "1").await, Err(Error::ReservedKey(_)));

        let longest = vec![1; 8192];
        session.set(&longest, largest.clone()).await.unwrap();
        assert!(session.get(&longest).await.unwrap() == Some(largest.clone()));
        assert_matches!(
            session.get_many([&longest; 5]).await.map(drop),
            Err(Error::ReplyTooLarge(_))
        );
        session.set("text", "a").await.unwrap();
        assert_matches!(session.increment("text", 1).await, Err(Error::NotAnInteger(_)));
        assert_eq!(session.get_many(vec!["text"; 10_000]).await.unwrap().len(), 10_000);
    }
}

#[tokio::test]
async fn a_damaged_or_foreign_token_is_named_and_never_dropped() {
    let ((_redis, cluster), (_other_redis, other)) = tokio::join!(start(1), start(1));
    let foreign = client(&other).await.session();
    foreign.set("key", "theirs").await.unwrap();
    for client in clients(&cluster, builder(&cluster)).await {
        let session = client.session();
        session.set("key", "ours").await.unwrap();
        let token = session.export().await.unwrap();
        assert_matches!(client.resume(&format!("{token}\"")), Err(Error::DamagedToken(_)));
        let cut = client.resume(&token[..token.len() - 4]).unwrap();
        session.join(&foreign);
        for _ in 0..2 {
            assert_matches!(cut.set("key", "lost").await, Err(Error::DamagedToken(_)));
            assert_matches!(session.get("key").await, Err(Error::ForeignToken(_)));
            assert_matches!(session.export().await, Err(Error::ForeignToken(_)));
        }
        assert_eq!(client.resume(&token).unwrap().get("key").await, Ok(some("ours")));
    }
}
