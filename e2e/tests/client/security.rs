use causalmesh_client::{Builder, Error};
use causalmesh_e2e::Cluster;
use causalmesh_test_servers::{Redis, RedisOptions, TestCa, replace_file, wait_until};

use crate::{
    load::Load,
    setup::{builder, clients, connect, wait_for_slots},
};

async fn refusal(builder: Builder) -> Error {
    builder.connect().await.unwrap_err()
}

#[tokio::test]
async fn a_password_rotation_fails_no_call_whoever_gets_it_first() {
    let (redis, folder) =
        (Redis::start(RedisOptions::default()).await, tempfile::tempdir().unwrap());
    let (ours, theirs) = (folder.path().join("client"), folder.path().join("nodes"));
    replace_file(&ours, "\u{feff}first\r\n");
    replace_file(&theirs, "first\n");
    let mut cluster =
        Cluster::start(2, &redis.url(), &["--password-file", theirs.to_str().unwrap()]).await;
    assert_matches!(refusal(builder(&cluster)).await, Error::Unauthenticated(_));
    assert_matches!(refusal(builder(&cluster).password("wrong")).await, Error::Unauthenticated(_));
    assert_matches!(refusal(builder(&cluster).password("a\nb")).await, Error::Config(_));
    assert_matches!(
        refusal(builder(&cluster).password_file(folder.path().join("none"))).await,
        Error::Config(_)
    );

    let clients = clients(&cluster, builder(&cluster).password_file(&ours)).await;
    let mut load = Load::reads_and_writes(&clients).await;
    let reconnect = async |cluster: &mut Cluster| {
        cluster.nodes[1].terminate();
        cluster.nodes[1].exit_status().await;
        cluster.nodes[1].restart().await;
        for client in &clients {
            wait_for_slots(client, &[0, 1]).await;
        }
    };
    replace_file(&ours, "second");
    reconnect(&mut cluster).await;
    load.advance().await;

    replace_file(&theirs, "third");
    wait_until("the node to take it", async || {
        builder(&cluster).password("third").connect().await.is_ok()
    })
    .await;
    replace_file(&ours, "third");
    reconnect(&mut cluster).await;
    load.finish().await;
}

#[tokio::test]
async fn members_are_verified_against_the_name_of_the_seed() {
    let (redis, folder) =
        (Redis::start(RedisOptions::default()).await, tempfile::tempdir().unwrap());
    let (ca, other_ca) = (TestCa::generate(), TestCa::generate());
    ca.issue(&["localhost"]).write_to(folder.path());
    let cluster =
        Cluster::start(2, &redis.url(), &["--tls-dir", folder.path().to_str().unwrap()]).await;
    let port = cluster.nodes[0].grpc().port();
    let by_name = builder(&cluster).addresses([format!("https://localhost:{port}")]);

    let clients = clients(&cluster, by_name.clone().ca_file(ca.file())).await;
    Load::reads_and_writes(&clients).await.finish().await;
    connect(&cluster, builder(&cluster).ca_file(ca.file()).tls_server_name("localhost")).await;

    for (builder, cause) in [
        (builder(&cluster), "TLS"),
        (builder(&cluster).ca_file(ca.file()), "certificate"),
        (by_name.ca_file(other_ca.file()), "certificate"),
        (
            builder(&cluster).addresses([format!("http://localhost:{port}")]).ca_file(ca.file()),
            "https://",
        ),
    ] {
        let error = refusal(builder).await.to_string();
        assert!(error.contains(cause), "{error}");
    }
}
