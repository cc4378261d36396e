//! What is particular to PostgreSQL.

use causalmesh_protocol::{Clock, Outcome, Version};
use causalmesh_test_servers::{Page, Port, Postgres, PostgresOptions, wait_until};
use futures::future::{join_all, try_join_all};

use crate::{
    bed::{Bed, assert_names, config_of, refusal_of, shared_postgres, store_at},
    writer::*,
};

#[tokio::test]
async fn a_schemas_name_stays_text_and_its_values_are_plain_rows() {
    let server = shared_postgres().await;
    for (option, quoted) in
        [("", "causalmesh"), ("?schema=A%22b'; $layout$ %25s,c", "\"A\"\"b'; $layout$ %s,c\"")]
    {
        let mut writer = Writer::claim(store_at(&format!("{}{option}", server.url())), 0).await;
        writer.write([set("user:1", "né")]).await;
        let table = format!("{quoted}.causalmesh_entries");
        let page = Page::open("docs/stores.md").with("causalmesh.causalmesh_entries", &table);
        assert_eq!(server.sql(page.sample("sql", "convert_from")).await, "né");
        server.sql(&format!("DELETE FROM {table}")).await;
        assert_eq!(writer.get("user:1").await, Version::default());
    }
}

#[tokio::test]
async fn a_user_needs_only_to_own_the_schema() {
    let server = shared_postgres().await;
    server
        .sql(
            "CREATE ROLE app LOGIN; CREATE SCHEMA owned AUTHORIZATION app; CREATE SCHEMA not_owned",
        )
        .await;
    let url = |rest: &str| format!("postgresql://app@{}/{rest}", server.address());
    Writer::claim(store_at(&url("postgres?schema=owned")), 0).await.write([set("k", "v")]).await;
    for (rest, cause) in [
        ("postgres?schema=not_owned", "permission denied for schema"),
        ("postgres?schema=missing", "permission denied for database"),
        ("absent", "database \"absent\" does not exist"),
        ("postgres?sslmode=require", "offers no TLS"),
    ] {
        assert_names(&refusal_of(config_of(&url(rest))).await, cause);
    }
    assert_names(
        &refusal_of(config_of(&format!("{}?schema=pg_ours", server.url()))).await,
        "name another schema",
    );
}

#[tokio::test]
async fn a_url_may_name_several_hosts_or_a_socket() {
    let (server, down) = (shared_postgres().await, Port::reserve());
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = format!(
        "host={}&port={}",
        server.sql("SHOW unix_socket_directories").await,
        server.address().port()
    );
    let open = async |url: String| {
        store_at(&format!("{url}&schema=hosts")).open(None).await.unwrap().identity
    };
    assert_eq!(
        open(format!(
            "postgres://postgres@{},{},{}/postgres?target_session_attrs=read-write&connect_timeout=1",
            down.address(),
            frozen.local_addr().unwrap(),
            server.address()
        ))
        .await,
        open(format!("postgres://?user=postgres&dbname=postgres&{socket}")).await,
    );
    let mistyped = format!("postgres://postgres@{},{}/typo", server.address(), down.address());
    assert_names(&refusal_of(config_of(&mistyped)).await, "\"typo\" does not exist");
}

#[tokio::test]
async fn functions_that_are_missing_or_older_are_replaced_and_newer_ones_stay() {
    let bed = Bed::postgres().await;
    let written = Writer::claim(bed.connect(), 0).await.write([set("k", "v")]).await;
    let revise = |to| {
        format!(
            "CREATE OR REPLACE FUNCTION causalmesh_revision() RETURNS bigint RETURN {to}::bigint"
        )
    };
    for damage in ["DROP FUNCTION causalmesh_revision".into(), revise(0)] {
        bed.sql(&format!("DROP FUNCTION causalmesh_read; {damage}")).await;
        assert_eq!(Writer::claim(bed.connect(), 0).await.get("k").await, version_of(&written));
    }
    bed.sql(&revise(1000)).await;
    bed.connect().open(None).await.unwrap();
    assert_eq!(bed.sql("SELECT causalmesh_revision()").await, Some(1000));
}

#[tokio::test]
async fn slots_that_cross_keys_never_deadlock_whatever_the_default_isolation() {
    let bed = Bed::postgres().await;
    let url = format!("{}&options=-c default_transaction_isolation%3Dserializable", bed.url);
    let work = async |slot| {
        let mut writer = Writer::claim(store_at(&url), slot).await;
        for _ in 0..20 {
            let mut mutations: Vec<_> = (0..20)
                .map(|key| if key % 2 == 0 { set([key], "v") } else { delete([key]) })
                .collect();
            mutations.rotate_left(usize::from(slot) * 5);
            let proposal = writer.propose(mutations);
            let (outcomes, ..) =
                tokio::join!(writer.send(&[&proposal]), writer.trim(KEEP_NOTHING), writer.heads());
            assert!(matches!(outcomes.unwrap()[..], [Outcome::Applied | Outcome::BadStamp]));
        }
        writer
    };
    assert_eq!(join_all((0..4).map(work)).await[0].heads().await.clock, Clock::from([20; 4]));
}

#[tokio::test]
async fn plans_made_for_an_empty_store_do_not_scan_it_later() {
    let bed = Bed::postgres().await;
    let mut writer = Writer::claim(bed.connect(), 0).await;
    bed.sql("ANALYZE causalmesh_entries, causalmesh_log").await;
    let counts = ["seq_tup_read", "n_tup_ins"].map(|column| {
        format!("SELECT sum({column}) FROM pg_stat_user_tables WHERE schemaname = current_schema AND relname ~ 'entries|log'")
    });
    let proposals: Vec<_> = (0..100).map(|key| writer.propose([set([key], "v")])).collect();
    try_join_all(proposals.iter().map(|proposal| writer.send(&[proposal]))).await.unwrap();
    writer.get("k").await;
    writer.log(Clock::default(), usize::MAX).await;
    writer.trim(KEEP_NOTHING).await;
    // A connection reports its counts when it closes.
    drop(writer);
    wait_until("the counts", async || bed.sql(&counts[1]).await == Some(200)).await;
    assert_eq!(bed.sql(&counts[0]).await, Some(0));
}

#[tokio::test]
async fn a_server_that_may_lose_writes_gets_warnings_and_a_standby_is_refused() {
    let config = ["fsync=off", "synchronous_commit=off"].map(String::from).into();
    let mut server =
        Postgres::start(PostgresOptions { config, ..PostgresOptions::default() }).await;
    let warnings = store_at(&server.url()).open(None).await.unwrap().warnings;
    assert_eq!(warnings.len(), 2);
    assert_names(&warnings[0], "set fsync = on");
    assert_names(&warnings[1], "set synchronous_commit = on");

    let data = server.sql("SHOW data_directory").await;
    std::fs::write(format!("{data}/standby.signal"), "").unwrap();
    server.restart().await;
    assert_names(&refusal_of(config_of(&server.url())).await, "standby");
}
