//! What a token must carry when the ring does not help.

use causalmesh_test_servers::Proxy;
use futures::future::join_all;

use crate::support::*;

#[tokio::test]
async fn a_token_stays_within_1_kib_with_the_ring_down() {
    let (_redis, cluster, client) = proxied_on_redis(3, &[]).await;
    cluster.links().for_each(Proxy::cut);
    let mut session = client.session();
    let mut longest = 0;
    for index in 0..scaled(10_000) {
        let entry = |index: u64| (format!("key{index}"), "v".repeat(1 + index as usize * 37 % 700));
        let (key, value) = entry(index);
        session.pinned(index as u32 % 3).set(key, value).await.unwrap();
        let token = session.export().await.unwrap();
        assert!(
            token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
            "{token}"
        );
        session = client.resume(&token).unwrap();

        let (key, value) = entry(index.saturating_sub(index % 7));
        assert_eq!(text(&session.pinned((index as u32 + 1) % 3), &key).await, Some(value));
        longest = longest.max(token.len()).max(session.export().await.unwrap().len());
    }
    println!(
        "measured: the longest token in {} reads and writes each, ring down: {longest} bytes",
        scaled(10_000)
    );
    assert!(longest <= 1_024);
}

#[tokio::test]
async fn fan_in_sees_the_writes_of_every_branch() {
    let (_redis, cluster, client) = proxied_on_redis(3, &[]).await;
    let keys: Vec<String> = (0..200).map(|index| format!("branch{index}")).collect();
    let session = client.session();
    // With their absence cached, only the tokens can make a node show these keys.
    for slot in 0..3 {
        session.pinned(slot).get_many(&keys).await.unwrap();
    }
    cluster.links().for_each(Proxy::cut);
    let branches = keys.iter().zip(0..).map(async |(key, index)| {
        let branch = session.fork().pinned(index % 3);
        branch.set(key, key.clone()).await.unwrap();
        branch.export().await.unwrap()
    });
    let tokens = join_all(branches).await.join(",");
    let expected: Vec<_> = keys.iter().map(|key| Some(key.clone().into())).collect();
    for slot in 0..3 {
        assert_eq!(
            client.resume(&tokens).unwrap().pinned(slot).get_many(&keys).await.unwrap(),
            expected
        );
    }
}

#[tokio::test]
async fn a_snapshot_keeps_a_delete_that_the_store_has_forgotten() {
    let forgetting =
        ["--log-retention", "1s", "--tombstone-grace", "1s", "--max-entry-age", "100ms"];
    let (redis, _cluster, client) =
        on_redis(1, &[&forgetting[..], &["--snapshot-retention", "10m"]].concat()).await;
    let session = client.session();
    session.set("key", "old").await.unwrap();
    session.delete("key").await.unwrap();
    let transaction = session.begin();
    assert_eq!(transaction.get("key").await.unwrap(), None);

    session.set("other", "after the snapshot").await.unwrap();
    wait_until_forgotten(&redis, "key").await;
    assert_eq!(transaction.get("key").await.unwrap(), None);
}
