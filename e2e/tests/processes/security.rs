//! Passwords and certificates, and their rotation.

use causalmesh_client::{Client, Error};
use causalmesh_e2e::{Cluster, Node};
use causalmesh_proto::{peer::TLS_NAME, v1::ErrorCode};
use causalmesh_test_servers::{
    Certificate, Proxy, Redis, RedisOptions, TestCa, replace_file, wait_until,
};
use tonic::transport::{self, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::{raw::*, support::*};

/// A TLS connection to a peer port, which trusts `ca` and presents `own`.
fn peer_channel(node: &Node, ca: &TestCa, own: Option<&Certificate>) -> Channel {
    let mut tls = ClientTlsConfig::new()
        .domain_name(TLS_NAME)
        .ca_certificate(transport::Certificate::from_pem(ca.pem()));
    if let Some(own) = own {
        tls = tls.identity(Identity::from_pem(&own.certificate, &own.key));
    }
    Endpoint::from_shared(format!("https://{}", node.peer()))
        .unwrap()
        .tls_config(tls)
        .unwrap()
        .connect_lazy()
}

fn secure(cluster: &mut Cluster, ca: &TestCa) {
    for node in &mut cluster.nodes {
        replace_file(&node.add_path_flag("--password-file", "password"), "first-secret\n");
        ca.issue(&[TLS_NAME]).write_to(&node.add_path_flag("--peer-tls-dir", "peer"));
    }
}

#[tokio::test]
async fn a_client_without_the_password_is_refused() {
    let redis = redis().await;
    let mut cluster = Cluster::plan(1, &redis.url(), &[]);
    secure(&mut cluster, &TestCa::generate());
    let cluster = cluster.launch().await;
    let node = &cluster.nodes[0];

    let anonymous = Raw::new(node.grpc());
    let guesses = ["", "wrong", "first-secre", "first-secrets"]
        .map(|guess| anonymous.clone().with_password(guess));
    for raw in guesses.iter().chain([&anonymous]) {
        assert_eq!(code(&raw.unary(set("key", "value")).await), Some(ErrorCode::Unauthenticated));
        assert_eq!(code(&raw.unary(get("key")).await), Some(ErrorCode::Unauthenticated));
        assert_eq!(
            raw.batch().await.err().map(|error| error.code()),
            Some(ErrorCode::Unauthenticated)
        );
    }
    assert!(matches!(
        Client::connect(node.grpc().to_string()).await,
        Err(Error::Unauthenticated(_))
    ));
    assert_eq!(value(anonymous.with_password("first-secret").unary(get("key")).await), None);
    assert!(!node.log().contains("first-secre"));
}

#[tokio::test]
async fn a_peer_without_this_clusters_certificate_is_refused() {
    let (redis, ca) = (redis().await, TestCa::generate());
    let mut cluster = Cluster::plan(2, &redis.url(), &[]);
    secure(&mut cluster, &ca);
    let cluster = cluster.launch().await;
    let node = &cluster.nodes[1];

    let foreign = TestCa::generate().issue(&[TLS_NAME]);
    for stranger in [
        channel(node.peer()),
        peer_channel(node, &ca, None),
        peer_channel(node, &ca, Some(&foreign)),
    ] {
        assert!(health(stranger.clone()).await.is_err());
        assert!(shake_hands(stranger, &cluster.id, 0, 1).await.is_err());
    }
    let member = peer_channel(node, &ca, Some(&ca.issue(&[TLS_NAME])));
    assert!(health(member.clone()).await.unwrap().0.serving);
    shake_hands(member, &cluster.id, 0, 1).await.unwrap();
}

#[tokio::test]
async fn passwords_and_certificates_rotate_under_load_with_no_failed_request() {
    let (redis, folder) = (redis().await, tempfile::tempdir().unwrap());
    let (old_ca, new_ca) = (TestCa::generate(), TestCa::generate());
    let mut cluster = Cluster::plan(3, &redis.url(), &[]).with_proxied_links().await;
    secure(&mut cluster, &old_ca);
    for node in &mut cluster.nodes {
        old_ca.issue(&["127.0.0.1"]).write_to(&node.add_path_flag("--tls-dir", "clients"));
    }
    let mut cluster = cluster.launch().await;
    let (password_file, ca_file) = (folder.path().join("password"), folder.path().join("ca.crt"));
    replace_file(&password_file, "first-secret");
    replace_file(&ca_file, &old_ca.pem());
    let client = cluster
        .client_from(Client::builder().password_file(&password_file).ca_file(&ca_file))
        .await;
    let run = paced().start(client.session());

    let admits_client = async |node: &Node, ca: &TestCa, password: &str| {
        let builder = Client::builder().address(node.grpc().to_string()).discovery(false);
        builder.password(password).ca_file(ca.file()).connect().await.is_ok()
    };
    let admits_peer = async |node: &Node, trusted: &TestCa, issuer: &TestCa| {
        health(peer_channel(node, trusted, Some(&issuer.issue(&[TLS_NAME])))).await.is_ok()
    };
    // Each step reaches one node at a time, and links must form anew in every mix of old and new.
    let relink = async |cluster: &Cluster| {
        let dialled = |from: usize| cluster.link(from, (from + 1) % 3).connections();
        let before = [0, 1, 2].map(dialled);
        cluster.links().for_each(Proxy::cut);
        cluster.links().for_each(Proxy::heal);
        wait_until("new links", async || (0..3).all(|from| dialled(from) > before[from])).await;
        cluster.wait_for_ring().await;
        run.advance(100).await;
    };

    let both = old_ca.pem() + &new_ca.pem();
    replace_file(&ca_file, &both);
    for node in &cluster.nodes {
        replace_file(&node.folder().join("password"), "first-secret\nsecond-secret\n");
        replace_file(&node.folder().join("peer/ca.crt"), &both);
        wait_until("the new password", async || {
            admits_client(node, &old_ca, "second-secret").await
        })
        .await;
        wait_until("trust in the new authority", async || {
            admits_peer(node, &old_ca, &new_ca).await
        })
        .await;
        relink(&cluster).await;
    }
    replace_file(&password_file, "second-secret");
    for node in &cluster.nodes {
        Certificate { ca: both.clone(), ..new_ca.issue(&[TLS_NAME]) }
            .write_to(&node.folder().join("peer"));
        new_ca.issue(&["127.0.0.1"]).write_to(&node.folder().join("clients"));
        wait_until("the new peer certificate", async || admits_peer(node, &new_ca, &old_ca).await)
            .await;
        wait_until("the new certificate for clients", async || {
            admits_client(node, &new_ca, "first-secret").await
        })
        .await;
        relink(&cluster).await;
    }
    replace_file(&ca_file, &new_ca.pem());
    for node in &cluster.nodes {
        replace_file(&node.folder().join("password"), "second-secret\n");
        replace_file(&node.folder().join("peer/ca.crt"), &new_ca.pem());
        wait_until("the old password to end", async || {
            !admits_client(node, &new_ca, "first-secret").await
        })
        .await;
        wait_until("the old authority to end", async || !admits_peer(node, &new_ca, &old_ca).await)
            .await;
        relink(&cluster).await;
    }
    assert_eq!(run.tally().failures(), 0, "{}", run.tally());

    // The client has only the new files with which to reach this node again.
    cluster.nodes[0].restart().await;
    finish(run, &cluster, &client, &redis.url()).await;
}

#[tokio::test]
async fn a_broken_password_or_certificate_file_leaves_the_last_in_force() {
    let (redis, ca) = (redis().await, TestCa::generate());
    let mut cluster = Cluster::plan(1, &redis.url(), &[]);
    secure(&mut cluster, &ca);
    let cluster = cluster.launch().await;
    let node = &cluster.nodes[0];
    let warnings = || node.log().matches("WARN").count();
    for (file, text) in [
        ("password", "\n".to_owned()),
        ("password", "#the new one\nsecond\n".to_owned()),
        ("peer/tls.key", ca.issue(&[TLS_NAME]).key),
    ] {
        let before = warnings();
        replace_file(&node.folder().join(file), &text);
        wait_until(&format!("a warning about {file}"), async || warnings() > before).await;
    }
    let raw = Raw::new(node.grpc());
    assert_eq!(code(&raw.unary(get("key")).await), Some(ErrorCode::Unauthenticated));
    raw.with_password("first-secret").unary(get("key")).await.unwrap();
    health(peer_channel(node, &ca, Some(&ca.issue(&[TLS_NAME])))).await.unwrap();
}

#[tokio::test]
async fn the_stores_password_rotates_over_tls_without_a_restart() {
    let ca = TestCa::generate();
    let options = RedisOptions {
        password: Some("admin".into()),
        tls: Some(ca.issue(&["127.0.0.1"])),
        ..Default::default()
    };
    let redis = Redis::start(options).await;
    redis.cli(&["ACL", "SETUSER", "app", "on", ">first-secret", "~*", "+@all"]).await;
    let url = format!("rediss://app@{}", redis.address());
    let mut cluster = Cluster::plan(1, &url, &["--store-ca-file", ca.file().to_str().unwrap()]);
    let password_file = cluster.nodes[0].add_path_flag("--store-password-file", "store-password");
    replace_file(&password_file, "first-secret\n");
    let cluster = cluster.launch().await;
    let session = cluster.client().await.session();
    session.set("key", "before").await.unwrap();

    replace_file(&password_file, "second-secret\n");
    redis.cli(&["ACL", "SETUSER", "app", "resetpass", ">second-secret"]).await;
    assert_ne!(redis.cli(&["CLIENT", "KILL", "USER", "app"]).await, "0");
    session.set("key", "after").await.unwrap();
    assert!(!cluster.nodes[0].log().contains("-secret"));
}
