//! What is particular to Redis.

use causalmesh_protocol::{Clock, Outcome, Unreadable, Version};
use causalmesh_store::{StoreConfig, StoreError, connect};
use causalmesh_test_servers::{Page, Port, Redis, RedisOptions};
use futures::future::join_all;

use crate::{
    bed::{assert_names, config_of, refusal_of, store_at},
    writer::*,
};

async fn start(config: &[&str]) -> Redis {
    Redis::start(RedisOptions::with_config(config)).await
}

async fn with_writer() -> (Redis, Writer) {
    let server = start(&[]).await;
    let writer = Writer::claim(store_at(&server.url()), 0).await;
    (server, writer)
}

#[tokio::test]
async fn a_server_that_would_give_wrong_answers_is_refused() {
    let other = Port::reserve();
    let (replica, bus) = (
        format!("replicaof 127.0.0.1 {}", other.number()),
        format!("cluster-port {}", other.number()),
    );
    let no_config = "rename-command CONFIG \"\"";
    for (config, cause) in [
        (&["maxmemory 100mb", "maxmemory-policy allkeys-lru", no_config][..], "noeviction"),
        (&[&replica], "replica"),
        (&["cluster-enabled yes", &bus], "Redis Cluster"),
    ] {
        let server = start(config).await;
        assert_names(&refusal_of(config_of(&server.url())).await, cause);
    }
}

#[tokio::test]
async fn a_server_that_may_lose_writes_gets_a_warning() {
    for (config, fix) in [
        (&["maxmemory-policy allkeys-lru"][..], "appendonly yes"),
        (
            &["appendonly yes", "maxmemory 100mb", "maxmemory-policy volatile-lru"],
            "(appendfsync everysec)",
        ),
        (&["appendonly yes", "rename-command CONFIG \"\""], "check that appendfsync"),
    ] {
        let server = start(config).await;
        let warnings = store_at(&server.url()).open(None).await.unwrap().warnings;
        assert_eq!(warnings.len(), 1);
        assert_names(&warnings[0], fix);
    }
}

#[tokio::test]
async fn databases_and_prefixes_are_separate_stores() {
    let server = start(&[]).await;
    for place in ["", "/2", "/2?prefix=app:", "/?prefix=*"] {
        let mut writer = Writer::claim(store_at(&format!("{}{place}", server.url())), 0).await;
        assert_eq!((writer.claim.number, writer.scan(100).await.len()), (1, 0));
        writer.write([set_until("k", place, writer.time + 2 * HOUR), set("", place)]).await;
    }
    assert_eq!(server.cli(&["-n", "2", "MGET", "k", "app:k"]).await, "/2\n/2?prefix=app:");
    let keyspace = server.cli(&["INFO", "keyspace"]).await;
    assert_eq!(keyspace.matches("expires=0").count(), 2, "{keyspace}");
    assert_names(&refusal_of(config_of(&format!("{}/99", server.url()))).await, "DB index");
}

#[tokio::test]
async fn when_one_connection_follows_a_changed_url_all_do() {
    let (server, file) = (start(&[]).await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, server.url()).unwrap();
    let config = StoreConfig { url_file: Some(file.path().into()), ..config_of("") };
    let store = connect(config).unwrap();
    let first = store.open(None).await.unwrap().identity.id;

    std::fs::write(&file, format!("{}/1", server.url())).unwrap();
    assert_eq!(store.read(first, &["k".into()], 1).await, Err(StoreError::IdentityChanged));
    let mut writer = Writer::claim(store, 0).await;
    assert_ne!(writer.id, first);
    writer.write([set("k", "moved")]).await;
    assert_eq!(server.cli(&["-n", "1", "GET", "k"]).await, "moved");
}

#[tokio::test]
async fn an_acl_user_needs_only_the_documented_permissions() {
    let page = Page::open("docs/stores.md");
    let rules =
        page.sample("text", "ACL SETUSER").trim().split_once(">PASSWORD ~app:* ").unwrap().1;
    let server = start(&[
        &format!("user app on >secret ~app:* {rules}"),
        &format!("user partial on >secret ~* {rules} -mset"),
        &format!("user blind on >secret ~* {rules} -info"),
    ])
    .await;
    let url = |user: &str, prefix: &str| {
        format!("redis://{user}:secret@{}/1?prefix={prefix}", server.address())
    };
    let mut writer = Writer::claim(store_at(&url("app", "app:")), 0).await;
    let written = writer.write([set("k", "v"), delete("gone"), set_until("old", "v", 1)]).await;
    assert_eq!(writer.get("k").await, version_of(&written));
    assert_eq!(writer.log(Clock::default(), 1).await, [written.write]);
    assert_eq!(writer.trim(KEEP_NOTHING).await.tombstones, 2);
    assert_eq!(writer.scan(10).await, ["k"]);

    assert_names(&refusal_of(config_of(&url("app", "other:"))).await, "under the prefix");
    assert_names(&refusal_of(config_of(&url("partial", ""))).await, "may not run MSET");
    assert_names(&refusal_of(config_of(&url("blind", ""))).await, "+info");
    assert_names(&refusal_of(config_of(&url("", ""))).await, "has no password");
}

#[tokio::test]
async fn an_error_that_would_quote_the_password_is_cut_short() {
    let server = start(&["rename-command AUTH \"\""]).await;
    let refusal = refusal_of(config_of(&format!("redis://:secret@{}", server.address()))).await;
    assert!(refusal.contains("AUTH") && !refusal.contains("secret"), "{refusal}");
}

#[tokio::test]
async fn flushed_scripts_fail_no_call() {
    let (server, mut writer) = with_writer().await;
    writer.write([set("k", "v")]).await;
    writer.get("k").await;
    server.cli(&["SCRIPT", "FLUSH"]).await;
    let proposals: Vec<_> = (0..50).map(|number| writer.propose([set("k", [number])])).collect();
    let outcomes = join_all(proposals.iter().map(|proposal| writer.send(&[proposal]))).await;
    assert_eq!(outcomes, vec![Ok(vec![Outcome::Applied]); 50]);
    server.cli(&["SCRIPT", "FLUSH"]).await;
    assert_eq!(writer.get("k").await, version_of(&proposals[49]));
}

#[tokio::test]
async fn a_key_of_another_type_is_named_and_can_be_replaced() {
    let (server, mut writer) = with_writer().await;
    writer.write([set_until("expired", "v", 1)]).await;
    server.cli(&["DEL", "expired"]).await;
    for key in ["a", "b", "expired"] {
        server.cli(&["RPUSH", key, "item"]).await;
    }
    let found = writer.store.read(writer.id, &["a".into(), "none".into()], 1).await.unwrap();
    assert_eq!(found.versions, [Err(Unreadable::WrongType), Ok(Version::default())]);
    assert_eq!(writer.scan(100).await, [""; 0]);
    let if_absent = only_if("a", &Version::default(), writer.propose([set("a", "v")]));
    assert_eq!(writer.send(&[&if_absent]).await, Ok(vec![Outcome::Conflict]));
    let written = writer.write([set("a", "v"), delete("b")]).await;
    assert_eq!(writer.get("a").await, version_of(&written));
    writer.trim(KEEP_NOTHING).await;
    assert_eq!(server.cli(&["EXISTS", "b"]).await, "0");
    assert_eq!(server.cli(&["LLEN", "expired"]).await, "1");
}

#[tokio::test]
async fn an_append_that_cannot_finish_does_not_start() {
    let (server, mut writer) = with_writer().await;
    let proposal = writer.propose([set("k", "v"), delete("other")]);
    for name in ["versions", "due", "log", "index:0"] {
        let key = format!("__causalmesh:{name}");
        server.cli(&["SET", &key, "in the way"]).await;
        assert!(matches!(writer.send(&[&proposal]).await, Err(StoreError::Damaged(_))), "{name}");
        server.cli(&["DEL", &key]).await;
        assert_eq!(server.cli(&["KEYS", "*"]).await, "__causalmesh:state");
    }
    assert_eq!(writer.send(&[&proposal]).await, Ok(vec![Outcome::Applied]));
}

#[tokio::test]
async fn a_lost_log_is_reported_and_not_passed_off_as_empty() {
    for name in ["log", "index:0"] {
        let (server, mut writer) = with_writer().await;
        writer.write([set("k", "v")]).await;
        server.cli(&["DEL", &format!("__causalmesh:{name}")]).await;
        let page = writer.store.read_log(writer.id, &Clock::default(), 1).await;
        assert!(matches!(page, Err(StoreError::Damaged(_))), "{page:?}");
    }
}

#[tokio::test]
async fn a_full_server_refuses_appends_whole_until_trimming_makes_room() {
    let server = start(&["maxmemory 8mb"]).await;
    let mut writer = Writer::claim(store_at(&server.url()), 0).await;
    let mut last = writer.write([set("k", "v")]).await;
    let (refused, error) = loop {
        let proposal = writer.propose([set("k", vec![writer.time as u8; 20_000])]);
        match writer.send(&[&proposal]).await {
            Ok(_) => last = proposal,
            Err(error) => break (proposal, error),
        }
    };
    assert!(
        matches!(&error, StoreError::Unavailable(text) if text.contains("out of memory")),
        "{error}"
    );
    server.cli(&["CONFIG", "SET", "maxmemory", "6mb"]).await;
    assert!(writer.get("k").await == version_of(&last));
    assert_eq!(writer.heads().await.clock, last.write.clock);
    Writer::claim(store_at(&server.url()), 1).await;
    writer.trim(KEEP_NO_LOG).await;
    assert_eq!(writer.send(&[&refused]).await, Ok(vec![Outcome::Applied]));
}

#[tokio::test]
async fn a_ttl_of_any_length_is_read() {
    let (server, writer) = with_writer().await;
    server.cli(&["SET", "k", "v", "PXAT", &i64::MAX.to_string()]).await;
    assert!(writer.get("k").await.expires_at > Some(writer.time + 99 * 365 * 24 * HOUR));
}
